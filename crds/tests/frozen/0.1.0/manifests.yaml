# Manifests as release 0.1.0 takes them. Never edit this file: every later release must read it alike.
---
apiVersion: iorm.io/v1alpha1
kind: StorageTenant
metadata:
  name: globex
spec:
  limits:
    iops: 32000
    throughput: 500Mi
  selector:
    namespaces: [globex-prod]
    namespaceSelector:
      matchLabels: {tenant: globex}
    storageClassNames: [fast]
  perVolume:
    iops: 8000
    throughput: 200Mi
  burst: 1s
  pricing: Uniform
  redistribution: Adaptive
  controller: {alpha: 0.2, gain: 0.5, slew: 0.05, hold: 5s}
  onPartition: Available
  mode: Enforce
  sharedFilesystems: Skip
  reservation:
    iops: 4000
  weight: 100
  latencyClaims:
    matchLabels: {role: wal}
  mirrorStorageClassNames: [replica]
  storageNodeSelector:
    matchExpressions:
      - {key: node-role.example.com/storage, operator: Exists}
---
apiVersion: iorm.io/v1alpha1
kind: HardwareGeneration
metadata:
  name: gen5
spec:
  nodeSelector:
    matchLabels: {node.example.com/generation: gen5}
  datasheet:
    smallReadIops: 2800000
    smallWriteIops: 900000
    throughput: 40Gi
  largeIo: {referenceSize: 1Mi, limitGranularity: 1Mi}
---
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
