# For a Prometheus inside the cluster, with the workers in the namespace crb.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml
  - program_rules.yml

scrape_configs:
  - job_name: crb
    dns_sd_configs:
      - names: [crb-workers.crb.svc.cluster.local]
        type: A
        port: 9464
