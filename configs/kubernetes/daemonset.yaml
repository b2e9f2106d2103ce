apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: nfvpermit
  labels:
    app.kubernetes.io/name: nfvpermit
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: nfvpermit
  template:
    metadata:
      labels:
        app.kubernetes.io/name: nfvpermit
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9477"
        prometheus.io/path: /metrics
    spec:
      # Label the nodes that have resctrl mounted: kubectl label node NODE nfvpermit=on
      nodeSelector:
        nfvpermit: "on"
      tolerations:
        - operator: Exists
          effect: NoSchedule
      priorityClassName: system-node-critical
      automountServiceAccountToken: false  # it never calls the API server
      enableServiceLinks: false
      hostPID: true      # to see the VNFs' threads, and to name them to the kernel
      hostNetwork: true  # to read PFs and the host's end of each veth
      containers:
        - name: nfvpermit
          image: nfvpermit
          imagePullPolicy: IfNotPresent
          args: [run]
          ports:
            - name: metrics
              containerPort: 9477
          # The metrics are served by the loop that ticks, so a stuck daemon fails these.
          startupProbe:
            httpGet: {path: /metrics, port: metrics}
            periodSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /metrics, port: metrics}
            periodSeconds: 20
            timeoutSeconds: 5
          # This one answers only after the first tick.
          readinessProbe:
            exec:
              command: [nfvpermit, status, --json]
            periodSeconds: 60
            timeoutSeconds: 15
          resources:
            requests: {cpu: 20m, memory: 96Mi}
            limits: {memory: 256Mi}
          securityContext:
            runAsUser: 0  # only root may move other users' threads between groups
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [SYS_ADMIN, SYS_PTRACE]  # entering a pod's network namespace takes both
            seccompProfile: {type: RuntimeDefault}
            # The runtimes' default AppArmor and SELinux policies forbid writes under /sys/fs.
            appArmorProfile: {type: Unconfined}
            seLinuxOptions: {type: spc_t}
          volumeMounts:
            - {name: resctrl, mountPath: /sys/fs/resctrl}
            - {name: cgroups, mountPath: /sys/fs/cgroup, readOnly: true}
            - {name: cri, mountPath: /run/cri, readOnly: true}
            - {name: state, mountPath: /var/lib/nfvpermit}
            - {name: run, mountPath: /run/nfvpermit}
            - {name: config, mountPath: /etc/nfvpermit, readOnly: true}
      volumes:
        - name: resctrl
          hostPath: {path: /sys/fs/resctrl, type: Directory}
        - name: cgroups
          hostPath: {path: /sys/fs/cgroup, type: Directory}
        # The socket's folder, since a mounted socket goes stale when the runtime restarts.
        # CRI-O's is /run/crio, and that of k3s and RKE2 is /run/k3s/containerd.
        - name: cri
          hostPath: {path: /run/containerd, type: Directory}
        - name: state
          hostPath: {path: /var/lib/nfvpermit, type: DirectoryOrCreate}
        # The API's socket, and the lock that keeps a second daemon off this node.
        - name: run
          hostPath: {path: /run/nfvpermit, type: DirectoryOrCreate}
        - name: config
          configMap: {name: nfvpermit}
