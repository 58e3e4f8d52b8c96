# Needs the ConfigMap crb-program and the Secrets crb-broker and crb-utility: see docs/operations.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: crb-ven
  labels: &labels
    app.kubernetes.io/name: crb
    app.kubernetes.io/component: ven
spec:
  # Never two at once: the newer fences the older, which exits 1, restarts and fences the newer.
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
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: ven
          image: crb-pipeline:0.3.0
          args:
            - produce
            - openadr
            - --program=/etc/crb/program.toml
            - --state-dir=/var/lib/crb
            - --metrics-host=0.0.0.0
            - --metrics-port=9464
            - --json-logs
            # Put your utility's here.
            - --payload-type=CONTROL_SETPOINT
            - --sign=negative
            - --context=hot
            # - --forecast=/etc/crb-forecast/weather.csv
          env:
            # Named, so that without it the pod stays down and does not use an embedded log.
            - name: CRB_BROKER
              valueFrom:
                secretKeyRef: {name: crb-broker, key: CRB_BROKER}
          envFrom:
            - secretRef: {name: crb-broker}
            - secretRef: {name: crb-utility}
          ports:
            - {name: metrics, containerPort: 9464}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          # Passes while the broker is away or the worker catches up: a restart helps neither.
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 30
            timeoutSeconds: 10
            failureThreshold: 4
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 10
          resources:
            requests: {cpu: 250m, memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: program, mountPath: /etc/crb, readOnly: true}
            - {name: tls, mountPath: /etc/crb-tls, readOnly: true}
            - {name: secrets, mountPath: /etc/crb-secrets, readOnly: true}
            - {name: forecast, mountPath: /etc/crb-forecast, readOnly: true}
            - {name: state, mountPath: /var/lib/crb}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: program
          configMap: {name: crb-program}
        - name: tls
          secret: {secretName: crb-tls, optional: true}
        - name: secrets
          secret: {secretName: crb-utility-files, optional: true}
        - name: forecast
          configMap: {name: crb-forecast, optional: true}
        - name: state
          persistentVolumeClaim: {claimName: crb-ven}
        - name: tmp
          emptyDir: {}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: crb-ven
  labels:
    app.kubernetes.io/name: crb
    app.kubernetes.io/component: ven
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 1Gi
