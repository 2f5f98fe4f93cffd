# For `iorm-agent run --manifests`, without Kubernetes: one budget for a database on two hosts.
apiVersion: iorm.io/v1alpha1
kind: StorageTenant
metadata:
  name: acme
spec:
  limits:
    iops: 32000
---
apiVersion: iorm.io/v1alpha1
kind: VolumeBinding
metadata:
  name: acme-db-0
spec: {node: n1, tenant: acme, cgroup: /acme/db-0, path: /dev/nvme1n1}
---
apiVersion: iorm.io/v1alpha1
kind: VolumeBinding
metadata:
  name: acme-db-1
spec: {node: n2, tenant: acme, cgroup: /acme/db-1, path: /srv/acme}
