# The tests' cluster: that of config.yaml, and what is commented here. Paths start at this folder.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
    extraMounts:
      - {hostPath: mounted/admission.yaml, containerPath: /etc/admission.yaml, readOnly: true}
  - &worker
    role: worker
    extraMounts:
      - {hostPath: /dev, containerPath: /dev}
      - {hostPath: /sys/devices/virtual/bdi, containerPath: /sys/devices/virtual/bdi}
      # Each worker gets a disk of its own.
      - {hostPath: mounted/own-disk, containerPath: /usr/local/bin/own-disk, readOnly: true}
      - {hostPath: mounted/own-disk.conf, containerPath: /etc/systemd/system/containerd.service.d/own-disk.conf}
  - *worker
kubeadmConfigPatches:
  - |
    kind: KubeletConfiguration
    failCgroupV1: false
  - |
    kind: ClusterConfiguration
    etcd:
      local:
        extraArgs: {unsafe-no-fsync: "true"}
    apiServer:
      extraArgs: {admission-control-config-file: /etc/admission.yaml}
      extraVolumes:
        - {name: admission, hostPath: /etc/admission.yaml, mountPath: /etc/admission.yaml, readOnly: true}
    # These two outlast a test that stops the API server, and so do the nodes.
    scheduler:
      extraArgs: {leader-elect: "false"}
    controllerManager:
      extraArgs:
        leader-elect: "false"
        node-monitor-grace-period: 5m
        pvclaimbinder-sync-period: 1s
        kube-api-qps: "200"
        kube-api-burst: "400"
  # Each kubelet would otherwise read all of its cgroups every 10 s.
  - |
    kind: InitConfiguration
    nodeRegistration:
      kubeletExtraArgs: {housekeeping-interval: 60s}
  - |
    kind: JoinConfiguration
    nodeRegistration:
      kubeletExtraArgs: {housekeeping-interval: 60s}
