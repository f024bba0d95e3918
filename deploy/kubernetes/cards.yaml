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
# A card keeps nothing on disk. It is in a StatefulSet so that it keeps its location.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: pdba-card
spec:
  serviceName: pdba-lookup
  replicas: 2
  # Its port is open while it loads. Make this longer than a load takes.
  minReadySeconds: 60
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
            - --tls=/etc/pdba/tls
            - --log-format=json
          env:
            - name: INDEX
              valueFrom:
                fieldRef: { fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']" }
          ports:
            - { name: lookup, containerPort: 5890 }
          readinessProbe:
            tcpSocket: { port: lookup }
          resources:
            requests: { cpu: "1", memory: 1Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: tls, mountPath: /etc/pdba/tls, readOnly: true }
      volumes:
        - name: tls
          secret: { secretName: pdba-card }
