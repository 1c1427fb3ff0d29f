# A master and 9 workers in one cluster, whose administrator can read every share. For privacy, use the overlays
# operator-restricted/ and master/.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - base/master
  - base/workers
images:
  # No image is published. Push your own build, and name it here.
  - name: sdgmm
    newName: your-registry.invalid/sdgmm
    newTag: your-tag
