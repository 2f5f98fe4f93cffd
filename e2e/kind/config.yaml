# The tutorial's cluster.
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
  - &worker
    role: worker
    extraMounts:
      # A node's own /dev is a copy from when it started, and lacks the loop devices that are attached later.
      - {hostPath: /dev, containerPath: /dev}
      # A node's own /sys is read-only, and the agent writes its bounds on dirty data here.
      - {hostPath: /sys/devices/virtual/bdi, containerPath: /sys/devices/virtual/bdi}
  - *worker
kubeadmConfigPatches:
  - |
    kind: KubeletConfiguration
    failCgroupV1: false
