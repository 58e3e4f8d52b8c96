# Needs the ConfigMap crb-program and the Secret crb-broker: see docs/operations.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: crb-standby
  labels: &labels
    app.kubernetes.io/name: crb
    app.kubernetes.io/component: standby
spec:
  # One, since it has a volume of its own. Apart from its names, this is decider.yaml.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchExpressions:
                    - {key: app.kubernetes.io/component, operator: In, values: [decider, standby]}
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
        - name: decider
          image: crb-pipeline:0.3.0
          args:
            - decider
            # Both deciders have this, so one that restarts does not interrupt the other.
            - --standby
            - --program=/etc/crb/program.toml
            - --state-dir=/var/lib/crb
            - --metrics-host=0.0.0.0
            - --metrics-port=9464
            - --json-logs
          env:
            # Named, so that without it the pod stays down and does not use an embedded log.
            - name: CRB_BROKER
              valueFrom:
                secretKeyRef: {name: crb-broker, key: CRB_BROKER}
          envFrom:
            - secretRef: {name: crb-broker}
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
          # Memory grows with the fleet, so a limit is left to you: see docs/benchmarks.md.
          resources:
            requests: {cpu: "500m", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: program, mountPath: /etc/crb, readOnly: true}
            - {name: tls, mountPath: /etc/crb-tls, readOnly: true}
            - {name: state, mountPath: /var/lib/crb}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: program
          configMap: {name: crb-program}
        - name: tls
          secret: {secretName: crb-tls, optional: true}
        - name: state
          persistentVolumeClaim: {claimName: crb-standby}
        - name: tmp
          emptyDir: {}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: crb-standby
  labels:
    app.kubernetes.io/name: crb
    app.kubernetes.io/component: standby
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests:
      storage: 10Gi
