# Three nodes. Their certificate is in the secret pdba-node: see docs/operating/deployment.md.
apiVersion: v1
kind: Service
metadata:
  name: pdba
spec:
  clusterIP: None
  # The nodes must find one another before any is ready.
  publishNotReadyAddresses: true
  selector: { app: pdba }
  ports:
    - { name: grpc, port: 5874 }
    - { name: http, port: 5880 }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: pdba
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: pdba }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pdba
spec:
  serviceName: pdba
  # To change the number, use `pdba member` too.
  replicas: 3
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector:
    matchLabels: { app: pdba }
  template:
    metadata:
      labels: { app: pdba }
    spec:
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 5873
        runAsGroup: 5873
        fsGroup: 5873
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app: pdba }
      containers:
        - name: pdba
          image: pdba:0.1.0
          args:
            - serve
            - --name=$(POD)
            - --cluster=pdba-0=pdba-0.pdba,pdba-1=pdba-1.pdba,pdba-2=pdba-2.pdba
            - --listen=0.0.0.0
            - --data=/var/lib/pdba/data
            - --tls=/etc/pdba/tls
            - --log-format=json
          env:
            - name: POD
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
          ports:
            - { name: pdbi, containerPort: 5873 }
            - { name: grpc, containerPort: 5874 }
            - { name: http, containerPort: 5880 }
          # There is no liveness probe: a restart is no help to a node that loads, heals or waits for its majority.
          # It is ready once the others have found its new address, and it has caught up.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          resources:
            requests: { cpu: "2", memory: 2Gi }
            limits: { memory: 3Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/pdba }
            - { name: tls, mountPath: /etc/pdba/tls, readOnly: true }
      volumes:
        - name: tls
          secret: { secretName: pdba-node }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
