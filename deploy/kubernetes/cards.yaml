# Two cards behind one address for look-ups. Their certificate is in the secret pdba-card.
apiVersion: v1
kind: Service
metadata:
  name: pdba-lookup
spec:
  selector: { app: pdba-card }
  ports:
    - { name: lookup, port: 5890 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pdba-card
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: pdba-card }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pdba-card
spec:
  serviceName: pdba-lookup
  replicas: 2
  # A card that cannot load must not keep the other from starting.
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: pdba-card }
  template:
    metadata:
      labels: { app: pdba-card }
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
                  matchLabels: { app: pdba-card }
      containers:
        - name: card
          image: pdba:0.1.0
          args:
            - dsm
            - --from=pdba-0.pdba,pdba-1.pdba,pdba-2.pdba
            - --clli=kubernetes
            - --cardloc=$(INDEX)
            - --listen=0.0.0.0
            - --lookup-port=5890
            - --http-port=5891
            - --data=/var/lib/pdba
            # - --database=ID
            # - --allow=PROMETHEUS/BITS
            - --tls=/etc/pdba/tls
            - --log-format=json
          env:
            - name: INDEX
              valueFrom:
                fieldRef: { fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']" }
          ports:
            - { name: lookup, containerPort: 5890 }
            - { name: http, containerPort: 5891 }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          # It passes while the card loads, and while it has no node.
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          # The service goes on sending it look-ups for a moment after it is told to stop.
          lifecycle:
            preStop: { exec: { command: [sleep, "5"] } }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/pdba }
            - { name: tls, mountPath: /etc/pdba/tls, readOnly: true }
      volumes:
        - name: tls
          secret: { secretName: pdba-card }
  volumeClaimTemplates:
    - metadata: { name: data }
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 4Gi }
