apiVersion: apps/v1
kind: Deployment
metadata:
  name: crb-dask-scheduler
  labels: &labels
    app.kubernetes.io/name: crb-dask
    app.kubernetes.io/component: scheduler
spec:
  replicas: 1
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
        - name: scheduler
          image: crb-pipeline:0.3.0
          command: [dask]
          args:
            - scheduler
            - --protocol=tls
            - --port=8786
            - --no-dashboard
            # It serves plain HTTP even so.
            - --dashboard-address=127.0.0.1:0
          envFrom:
            - configMapRef: {name: crb-dask}
          ports:
            - {name: dask, containerPort: 8786}
          resources:
            requests: {cpu: "1", memory: 512Mi}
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
---
apiVersion: v1
kind: Service
metadata:
  name: crb-dask-scheduler
  labels:
    app.kubernetes.io/name: crb-dask
spec:
  selector:
    app.kubernetes.io/name: crb-dask
    app.kubernetes.io/component: scheduler
  ports:
    - {name: dask, port: 8786, targetPort: dask}
