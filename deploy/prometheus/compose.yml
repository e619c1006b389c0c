# For the Compose file, where a service's name resolves to the address of each of its containers.
global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: sizewise-dispatcher
    dns_sd_configs:
      - {names: [dispatcher], type: A, port: 9100, refresh_interval: 5s}
  - job_name: sizewise-worker
    dns_sd_configs:
      - {names: [worker], type: A, port: 9100, refresh_interval: 5s}
