# One address for each machine. Behind a shared one, the master would see one machine and run its passes in turn.
# "Local" keeps the caller's address, which the network policy checks.
apiVersion: v1
kind: Service
metadata:
  name: sdgmm-worker-0
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector:
    statefulset.kubernetes.io/pod-name: sdgmm-worker-0
  ports:
    - name: grpc
      port: 50051
---
apiVersion: v1
kind: Service
metadata:
  name: sdgmm-worker-1
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector:
    statefulset.kubernetes.io/pod-name: sdgmm-worker-1
  ports:
    - name: grpc
      port: 50051
---
apiVersion: v1
kind: Service
metadata:
  name: sdgmm-worker-2
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector:
    statefulset.kubernetes.io/pod-name: sdgmm-worker-2
  ports:
    - name: grpc
      port: 50051
