# For `sizewise up --monitor`, which keeps targets.json up to date beside a copy of this file.
global:
  scrape_interval: 1s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: sizewise
    file_sd_configs:
      - files: [targets.json]
        refresh_interval: 5s
