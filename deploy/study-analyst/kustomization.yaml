# The analyst of a study. It writes the result to the volume claim sdgmm-study.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../base/party
images:
  # No image is published. Push your own build, and name it here.
  - name: sdgmm
    newName: your-registry.invalid/sdgmm
    newTag: your-tag
patches:
  # Put your party's name here. An analyst that is also an owner adds the lines of ../study-owner: --data and, for a
  # study file of format 2, --approve=DIGEST.
  - target: {kind: Job}
    patch: |-
      - op: add
        path: /spec/template/spec/containers/0/args
        value:
          - --as=university
          - --output=/data/result.json
      - {op: replace, path: /spec/template/spec/containers/0/volumeMounts/0/readOnly, value: false}
