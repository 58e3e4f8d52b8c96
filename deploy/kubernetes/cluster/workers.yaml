apiVersion: apps/v1
kind: Deployment
metadata:
  name: crb-dask-worker
  labels: &labels
    app.kubernetes.io/name: crb-dask
    app.kubernetes.io/component: worker
spec:
  replicas: 4
  strategy:
    type: Recreate
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: worker
          image: crb-pipeline:0.3.0
          command: [dask]
          args:
            - worker
            - $(CRB_CLUSTER)
            - --protocol=tls
            - --no-nanny
            # crb's steps start threads of their own, and its shards must not be spilled.
            - --nthreads=1
            - --memory-limit=0
            - --no-dashboard
            - --dashboard-address=127.0.0.1:0
          envFrom:
            - configMapRef: {name: crb-dask}
          resources:
            requests: {cpu: "1", memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: tls, mountPath: /etc/crb-dask, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tls
          secret: {secretName: crb-dask-tls}
        - name: tmp
          emptyDir: {}
