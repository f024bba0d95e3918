# promtool test rules rules-test.yml
rule_files: [rules.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="pdba", instance="a"}', values: 1 1 0 0 0 0 }
      - { series: 'pdba_active{job="pdba", instance="a"}', values: 1 1 stale }
      - { series: 'up{job="pdba", instance="b"}', values: 1x5 }
      - { series: 'pdba_active{job="pdba", instance="b"}', values: 0x5 }
      - series: 'pdba_alarm{job="pdba", instance="b", alarm="mate_absent", about="a", severity="major"}'
        values: _ _ 1 1 1 1
      - { series: 'pdba_dsm_ready{job="pdba", clli="east", cardloc="1101"}', values: 1x5 }
      - { series: 'pdba_dsm_level_age_seconds{job="pdba", clli="east", cardloc="1101"}', values: 0 0 60 120 180 }
    alert_rule_test:
      - { eval_time: 2m, alertname: PdbaCardOld, exp_alerts: [] }
      - eval_time: 3m
        alertname: PdbaCardOld
        exp_alerts:
          - exp_labels: { job: pdba, clli: east, cardloc: "1101", severity: major }
            exp_annotations: { summary: Card east 1101 may answer from old data; see its /healthz }
      - { eval_time: 1m, alertname: PdbaNoActive, exp_alerts: [] }
      - eval_time: 4m
        alertname: PdbaNoActive
        exp_alerts:
          - exp_labels: { job: pdba, severity: critical }
            exp_annotations: { summary: No node of pdba takes writes }
      - eval_time: 4m
        alertname: PdbaNodeDown
        exp_alerts:
          - exp_labels: { job: pdba, instance: a, severity: major }
            exp_annotations: { summary: a cannot be scraped }
      - eval_time: 4m
        alertname: PdbaAlarm
        exp_alerts:
          - exp_labels: { job: pdba, alarm: mate_absent, about: a, severity: major }
            exp_annotations: { summary: "mate_absent a: see `pdba alarms`" }
