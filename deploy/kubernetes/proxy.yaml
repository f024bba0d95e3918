# One address for provisioning clients, which follows the active. The setting `proxies` must hold the
# addresses of its pods.
apiVersion: v1
kind: Service
metadata:
  name: pdba-active
spec:
  selector: { app: pdba-proxy }
  ports:
    - { name: pdbi, port: 5873 }
    - { name: xml, port: 5875 }
    - { name: soap, port: 5876 }
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: pdba-proxy
data:
  haproxy.cfg: |
    resolvers cluster
        parse-resolv-conf
    defaults
        mode tcp
        timeout connect 1s
        timeout check 1s
        timeout client 24d
        timeout server 24d
        option httpchk GET /active
        default-server resolvers cluster init-addr none check port 5880 inter 200ms rise 1 fall 2 on-marked-down shutdown-sessions send-proxy
    frontend probe
        mode http
        bind :8404
        monitor-uri /readyz
        monitor fail if { nbsrv(pdbi) eq 0 }
    listen pdbi
        bind :5873
        server pdba-0 "pdba-0.pdba.${NAMESPACE}.svc.cluster.local:5873"
        server pdba-1 "pdba-1.pdba.${NAMESPACE}.svc.cluster.local:5873"
        server pdba-2 "pdba-2.pdba.${NAMESPACE}.svc.cluster.local:5873"
    listen xml
        bind :5875
        server pdba-0 "pdba-0.pdba.${NAMESPACE}.svc.cluster.local:5875"
        server pdba-1 "pdba-1.pdba.${NAMESPACE}.svc.cluster.local:5875"
        server pdba-2 "pdba-2.pdba.${NAMESPACE}.svc.cluster.local:5875"
    listen soap
        bind :5876
        server pdba-0 "pdba-0.pdba.${NAMESPACE}.svc.cluster.local:5876"
        server pdba-1 "pdba-1.pdba.${NAMESPACE}.svc.cluster.local:5876"
        server pdba-2 "pdba-2.pdba.${NAMESPACE}.svc.cluster.local:5876"
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pdba-proxy
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: pdba-proxy }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: pdba-proxy
spec:
  replicas: 2
  selector:
    matchLabels: { app: pdba-proxy }
  template:
    metadata:
      labels: { app: pdba-proxy }
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 5873
        runAsGroup: 5873
        fsGroup: 5873
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: { app: pdba-proxy }
      containers:
        - name: haproxy
          image: haproxy:3.0
          args: [-f, /etc/proxy/haproxy.cfg, -n, "4096"]
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: { fieldPath: metadata.namespace }
          readinessProbe:
            httpGet: { path: /readyz, port: 8404 }
            periodSeconds: 2
          # The service goes on sending it clients for a moment after it is told to stop.
          lifecycle:
            preStop: { exec: { command: [sleep, "5"] } }
          resources:
            requests: { cpu: 100m, memory: 128Mi }
            limits: { memory: 256Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/proxy, readOnly: true }
      volumes:
        - name: config
          configMap: { name: pdba-proxy }
