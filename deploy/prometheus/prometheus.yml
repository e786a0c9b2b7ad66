# To merge into your own. The rules know the daemons by this job's name.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: roamcast
    scrape_interval: 15s
    static_configs:
      # Each daemon's metrics.listen, which by default only its own machine can reach.
      - targets: ["127.0.0.1:9434"]
