global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules expect this job name.
  - job_name: seqgate
    authorization:
      credentials_file: /etc/prometheus/seqgate-api-key
    static_configs:
      # Each node, never the proxy: counters belong to one process.
      - targets: [gateway-1:8080, gateway-2:8080]
