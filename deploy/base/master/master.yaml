# Needs the secret sdgmm-master-tls; see docs/deployment.md.
apiVersion: v1
kind: Service
metadata:
  name: sdgmm-master
spec:
  selector:
    app.kubernetes.io/name: sdgmm
    app.kubernetes.io/component: master
  ports:
    - name: grpc
      port: 50050
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sdgmm-master
spec:
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: sdgmm
      app.kubernetes.io/component: master
  template:
    metadata:
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9090"
      labels:
        app.kubernetes.io/name: sdgmm
        app.kubernetes.io/component: master
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than the 25 s for which the master drains.
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        # Lets the image's user read the key.
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: master
          image: sdgmm
          command:
            - sdgmm
            - master
            - --listen=0.0.0.0:50050
            - --health-listen=0.0.0.0:8081
            - --metrics-listen=0.0.0.0:9090
            - --tls=/certs/master
            # The inputs take up to their product. The rest of the spool is for large answers and results; its size
            # limit is enforced by evicting the pod.
            - --max-jobs=4
            - --max-input=4G
          env:
            - name: SDGMM_WORKERS
              value: pool:sdgmm-workers:50051
          ports:
            - name: grpc
              containerPort: 50050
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
            requests: {cpu: "2", memory: 4Gi, ephemeral-storage: 64Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: tls
              mountPath: /certs/master
              readOnly: true
            - name: spool
              mountPath: /tmp
      volumes:
        - name: tls
          secret:
            secretName: sdgmm-master-tls
            defaultMode: 288 # 0440
        - name: spool
          emptyDir:
            sizeLimit: 64Gi
---
# The master sees the data in the clear. Clients reach it from its own namespace, or from one that is labelled
# sdgmm-clients=true, and only the namespace "monitoring" reaches its metrics. It reaches only the workers and DNS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sdgmm-master
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: sdgmm
      app.kubernetes.io/component: master
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              sdgmm-clients: "true"
      ports:
        - port: 50050
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: 9090
  egress:
    - to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: sdgmm
              app.kubernetes.io/component: worker
      ports:
        - port: 50051
    # To any address, because clusters keep their resolver in different places.
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
