kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
  # A node's own /dev is a copy from when it started, and lacks the loop devices that the tests attach later.
  - role: worker
    extraMounts:
      - {hostPath: /dev, containerPath: /dev}
  - role: worker
    extraMounts:
      - {hostPath: /dev, containerPath: /dev}
