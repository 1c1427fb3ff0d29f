# The master, in the cluster of the data's owner.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base/master
images:
  # No image is published. Push your own build, and name it here.
  - name: sdgmm
    newName: your-registry.invalid/sdgmm
    newTag: your-tag
patches:
  # One entry for each operator. However many machines it has, it gets one share of an encoding.
  - target: {kind: Deployment}
    patch: |-
      - op: replace
        path: /spec/template/spec/containers/0/env/0
        value:
          name: SDGMM_WORKERS
          value: w1.example:50051,w2.example:50051,w3.example:50051
  # The master may dial port 50051 anywhere. If the operators' addresses are fixed, list those instead.
  - target: {kind: NetworkPolicy}
    patch: |-
      - op: replace
        path: /spec/egress/0/to
        value:
          - ipBlock: {cidr: 0.0.0.0/0}
          - ipBlock: {cidr: "::/0"}
