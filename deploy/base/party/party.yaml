# One party of a study. Needs the config map sdgmm-study, the secret sdgmm-study-key and the volume claim sdgmm-study;
# see docs/deployment.md. The overlays study-owner/ and study-analyst/ add the party's name and files.
apiVersion: batch/v1
kind: Job
metadata:
  name: sdgmm-study
spec:
  # A study that has failed is over for every party, so one party's retry would only wait for the others.
  backoffLimit: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: sdgmm
        app.kubernetes.io/component: party
    spec:
      restartPolicy: Never
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        # Lets the image's user read the key, and write to the claim.
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: party
          image: sdgmm
          command:
            - sdgmm
            - study
            - run
            - /study/study.toml
            - --private-key=/private/party.key
            - --listen=0.0.0.0:50051
          workingDir: /tmp
          ports:
            - name: grpc
              containerPort: 50051
          resources:
            requests: {cpu: "2", memory: 4Gi, ephemeral-storage: 16Gi}
            limits: {memory: 4Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: data
              mountPath: /data
              readOnly: true
            - name: study
              mountPath: /study
              readOnly: true
            - name: key
              mountPath: /private
              readOnly: true
            - name: spool
              mountPath: /tmp
      volumes:
        - name: data
          persistentVolumeClaim:
            claimName: sdgmm-study
        - name: study
          configMap:
            name: sdgmm-study
        - name: key
          secret:
            secretName: sdgmm-study-key
            defaultMode: 288 # 0440
        - name: spool
          emptyDir:
            sizeLimit: 16Gi
---
# Publish its address as the one that the study file lists for this party. An owner that is no worker only dials out,
# and can do without it.
apiVersion: v1
kind: Service
metadata:
  name: sdgmm-study
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector:
    app.kubernetes.io/name: sdgmm
    app.kubernetes.io/component: party
  ports:
    - name: grpc
      port: 50051
---
# Only the study's port is open, and it answers only the certificates that the study lists. The party reaches only DNS
# and port 50051. Add the other parties' ports if they differ, and that of a proxy.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sdgmm-study
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: sdgmm
      app.kubernetes.io/component: party
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: 50051
  egress:
    - ports:
        - port: 50051
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
