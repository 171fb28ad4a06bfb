# Scrapes one host. For a fleet, list each host, and give its daemon a metrics address
# that Prometheus can reach.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: pagepress
    static_configs:
      - targets: ["127.0.0.1:9477"]
