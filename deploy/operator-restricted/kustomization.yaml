# One operator's machines, in its own cluster, within the Pod Security Standard "restricted". Each has a load balancer of
# its own. Publish their addresses under the name that the master lists.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base/workers
  - addresses.yaml
images:
  # No image is published. Push your own build, and name it here.
  - name: sdgmm
    newName: your-registry.invalid/sdgmm
    newTag: your-tag
patches:
  # A StatefulSet's pods have fixed names, by which each Service of addresses.yaml picks its own. Keep as many replicas
  # as there are Services.
  - target: {kind: Deployment}
    options: {allowKindChange: true}
    patch: |-
      - {op: replace, path: /kind, value: StatefulSet}
      - {op: replace, path: /spec/replicas, value: 3}
      - {op: remove, path: /spec/strategy}
      - {op: add, path: /spec/serviceName, value: sdgmm-workers}
      - {op: add, path: /spec/podManagementPolicy, value: Parallel}
  # Put the master's address here.
  - target: {kind: NetworkPolicy}
    patch: |-
      - op: replace
        path: /spec/ingress/0/from
        value:
          - ipBlock: {cidr: 203.0.113.10/32}
