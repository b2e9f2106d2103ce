apiVersion: v1
kind: Namespace
metadata:
  name: nfvpermit
  labels:
    # The lower levels forbid the host's namespaces and paths.
    pod-security.kubernetes.io/enforce: privileged
