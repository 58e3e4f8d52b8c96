# For a Prometheus inside the cluster.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yml
  - program_rules.yml

scrape_configs:
  - job_name: crb
    # The workers in every namespace. For this, Prometheus needs the right to list and watch pods.
    kubernetes_sd_configs:
      - role: pod
        selectors:
          - {role: pod, label: app.kubernetes.io/name=crb}
    # Without that right it still finds those in the namespace crb. None is scraped twice.
    dns_sd_configs:
      - names: [crb-workers.crb.svc.cluster.local]
        type: A
        port: 9464
    relabel_configs:
      - source_labels: [__meta_kubernetes_pod_phase]
        regex: Pending|Succeeded|Failed
        action: drop
