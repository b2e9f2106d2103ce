# kubectl apply -k configs/kubernetes
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: nfvpermit
resources:
  - namespace.yaml
  - daemonset.yaml
# The ConfigMap's name holds a hash, so a changed config rolls the daemons out again.
configMapGenerator:
  - name: nfvpermit
    files:
      - nfvpermit.toml
# Build the Containerfile, push the image where your nodes can pull it, and name it here.
images:
  - name: nfvpermit
    newName: localhost/nfvpermit
    newTag: latest
