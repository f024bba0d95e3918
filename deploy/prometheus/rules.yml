groups:
  - name: pdba
    rules:
      # Once for the cluster, however many of its nodes have raised it.
      - alert: PdbaAlarm
        expr: max by (job, alarm, about, severity) (pdba_alarm{alarm!~"disk_low|out_of_service|no_quorum|log_dropping|memory_short"})
        annotations:
          summary: "{{ $labels.alarm }} {{ $labels.about }}: see `pdba alarms`"
      - alert: PdbaNodeAlarm
        expr: pdba_alarm{alarm=~"disk_low|out_of_service|no_quorum|log_dropping|memory_short"}
        annotations:
          summary: "{{ $labels.alarm }} on {{ $labels.instance }}: see `pdba alarms --direct`"
      # A node or a card that is down raises no alarm.
      - alert: PdbaNodeDown
        expr: up{job=~"pdba.*"} == 0
        for: 1m
        labels: { severity: major }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
      - alert: PdbaNoActive
        expr: max by (job) (up{job=~"pdba.*"}) unless max by (job) (pdba_active) == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: No node of {{ $labels.job }} takes writes
      - alert: PdbaManyElections
        expr: max by (job) (changes(pdba_raft_term[30m])) > 4
        labels: { severity: major }
        annotations:
          summary: The active keeps changing; check the network, the disks and --lease-ms
      - alert: PdbaUnknownOutcomes
        expr: sum by (job) (increase(pdba_transactions_durability_timeouts_total[5m])) > 0
        labels: { severity: major }
        annotations:
          summary: Clients were told that they must check a write; see `pdba log --errors`
      - alert: PdbaSlowWrites
        expr: histogram_quantile(0.99, sum by (job, le) (rate(pdba_write_duration_seconds_bucket[5m]))) > 0.5
        for: 10m
        labels: { severity: minor }
        annotations:
          summary: One write in a hundred takes over half a second
      - alert: PdbaWriteLockStuck
        expr: pdba_write_lock_held == 1 and on (job, instance) changes(pdba_level[5m]) == 0
        for: 2m
        labels: { severity: major }
        annotations:
          summary: A transaction keeps the write lock and commits nothing; see `pdba connections`
      - alert: PdbaDiskFilling
        expr: predict_linear(pdba_disk_free_bytes[6h], 24 * 3600) < 0
        for: 1h
        labels: { severity: minor }
        annotations:
          summary: The disk of {{ $labels.instance }} will be full within a day
      # Cards show these even while no node is up.
      - alert: PdbaCardNotReady
        expr: pdba_dsm_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Card {{ $labels.clli }} {{ $labels.cardloc }} refuses look-ups; see its /healthz
      - alert: PdbaCardOld
        expr: pdba_dsm_level_age_seconds > 60 and pdba_dsm_ready == 1
        labels: { severity: major }
        annotations:
          summary: Card {{ $labels.clli }} {{ $labels.cardloc }} may answer from old data; see its /healthz
