# Needs the secret sdgmm-worker-tls; see docs/deployment.md.
apiVersion: v1
kind: Service
metadata:
  name: sdgmm-workers
spec:
  # Headless: the name resolves to every ready worker.
  clusterIP: None
  selector:
    app.kubernetes.io/name: sdgmm
    app.kubernetes.io/component: worker
  ports:
    - name: grpc
      port: 50051
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sdgmm-worker
spec:
  replicas: 9
  strategy:
    # An extra pod would wait for ever where every node already has a worker.
    rollingUpdate:
      maxSurge: 0
      maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: sdgmm
      app.kubernetes.io/component: worker
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
      labels:
        app.kubernetes.io/name: sdgmm
        app.kubernetes.io/component: worker
    spec:
      affinity:
        # Required, not preferred: in a pool, a node with two workers holds two shares, which show it the data.
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: sdgmm
                  app.kubernetes.io/component: worker
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than the 25 s for which a worker drains.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        # Lets the image's user read the key.
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: worker
          image: sdgmm
          command:
            - sdgmm
            - worker
            - --listen=0.0.0.0:50051
            - --health-listen=0.0.0.0:8081
            - --metrics-listen=0.0.0.0:9090
            - --tls=/certs/worker
            - --threads=2
          ports:
            - name: grpc
              containerPort: 50051
            - name: metrics
              containerPort: 9090
          # The kubelet has no certificate, so it asks the port that serves only health.
          startupProbe:
            grpc: {port: 8081}
            periodSeconds: 2
            failureThreshold: 60
          readinessProbe:
            grpc: {port: 8081}
            timeoutSeconds: 5
          livenessProbe:
            grpc: {port: 8081}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            # A worker accepts jobs up to 3/4 of its memory limit.
            requests: {cpu: "2", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: tls
              mountPath: /certs/worker
              readOnly: true
      volumes:
        - name: tls
          secret:
            secretName: sdgmm-worker-tls
            defaultMode: 288 # 0440
---
# Only the master reaches a worker, only the namespace "monitoring" its metrics, and a worker reaches nothing.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sdgmm-worker
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: sdgmm
      app.kubernetes.io/component: worker
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: sdgmm
              app.kubernetes.io/component: master
      ports:
        - port: 50051
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: 9090
