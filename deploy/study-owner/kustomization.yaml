# An owner in a study. Its table is on the volume claim sdgmm-study, which it cannot write to.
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
  # Put your party's name and table here. A party that is only a worker leaves out --data.
  # A study file of format 2 also needs the owner's consent, and a Job has no terminal on which to ask for it. Read what
  # `sdgmm study check` prints, and put its digest in the last line, without the #.
  - target: {kind: Job}
    patch: |-
      - op: add
        path: /spec/template/spec/containers/0/args
        value:
          - --as=hospital
          - --data=/data/hospital.csv
          # - --approve=DIGEST
