# One operator's machines, in its own cluster. Each listens on port 50051 of its node. Publish those nodes' addresses
# under the name that the master lists.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base/workers
images:
  # No image is published. Push your own build, and name it here.
  - name: sdgmm
    newName: your-registry.invalid/sdgmm
    newTag: your-tag
replicas:
  - name: sdgmm-worker
    count: 3
patches:
  - target: {kind: Deployment}
    patch: |-
      - op: add
        path: /spec/template/spec/containers/0/ports/0/hostPort
        value: 50051
  # Put the master's address here.
  - target: {kind: NetworkPolicy}
    patch: |-
      - op: replace
        path: /spec/ingress/0/from
        value:
          - ipBlock: {cidr: 203.0.113.10/32}
