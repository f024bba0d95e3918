# One job for each cluster. This host's address must be in the setting metrics_allow, and in the
# cards' --allow.
rule_files: [rules.yml]
scrape_configs:
  - job_name: pdba
    scrape_interval: 10s
    static_configs:
      - targets: ["192.0.2.1:5880", "192.0.2.2:5880", "198.51.100.1:5880"]
      # The cards' --http-port.
      - targets: ["192.0.2.20:5891", "198.51.100.20:5891"]
