# Postern on Kubernetes, with SQLite on a volume. Not yet run on a cluster: see docs/recipes.md.
# Add traefik-ingress.yaml or envoy-gateway.yaml, in the same namespace.
apiVersion: v1
kind: ConfigMap
metadata:
  name: postern
data:
  postern.yaml: |
    url: https://login.example.com
    listen: 0.0.0.0:9090
    data_dir: /data
    # The range of the proxy's pods, as narrow as you can make it. Any pod in it
    # is believed, so keep the NetworkPolicy below.
    trusted_proxies: [10.244.0.0/16]
    sites:
      - host: app.example.com
        allow: [signed-in]
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: postern
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: postern
spec:
  # More replicas, or rolling updates, need "database" and "secret" in place of the volume.
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: postern}
  template:
    metadata:
      labels: {app.kubernetes.io/name: postern}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Otherwise each start would open the key file to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: postern
          # Build it from the Dockerfile, and push it to your own registry.
          image: registry.example.com/postern:1
          args: [serve, --config, /etc/postern/postern.yaml]
          ports:
            - {name: http, containerPort: 9090}
          # The first start of a new version migrates the store.
          startupProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          # Not /readyz: while the store is away, known sessions still pass for "outage_grace".
          readinessProbe:
            httpGet: {path: /healthz, port: http}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/postern, readOnly: true}
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - {name: config, configMap: {name: postern}}
        - {name: data, persistentVolumeClaim: {claimName: postern}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata:
  name: postern
spec:
  selector: {app.kubernetes.io/name: postern}
  ports:
    - {name: http, port: 9090, targetPort: http}
---
# Only the proxy may reach Postern. Name its namespace, and remove the others.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: postern
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: postern}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchExpressions:
              - {key: kubernetes.io/metadata.name, operator: In, values: [traefik, envoy-gateway-system, ingress-nginx]}
      ports:
        - {port: http}
