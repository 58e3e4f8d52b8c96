# Needs the Secret crb-dask-tls: see docs/cluster.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: crb-dask
  labels:
    app.kubernetes.io/name: crb-dask
data:
  CRB_CLUSTER: tls://crb-dask-scheduler:8786
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /etc/crb-dask/ca.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /etc/crb-dask/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /etc/crb-dask/tls.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /etc/crb-dask/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /etc/crb-dask/tls.key
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /etc/crb-dask/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /etc/crb-dask/tls.key
---
# Whoever can reach the scheduler or a worker can run code on it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: crb-dask
  labels:
    app.kubernetes.io/name: crb-dask
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: crb-dask}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: crb-dask}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: crb, app.kubernetes.io/component: learner}
