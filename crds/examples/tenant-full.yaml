# Every field. Those marked "default" may be left out.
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
  budgetPer: Tenant # default
  perVolume:
    iops: 8000
    throughput: 200Mi
  volumeLimits:
    - {storageClassNames: [fast], iopsPerGi: 30, throughputPerGi: 1Mi, minIops: 500, iops: 16000, throughput: 400Mi}
  burst: 1s # default
  burstLimits: {iops: 96000, throughput: 1500Mi} # default: three times the limits
  pricing: Uniform # default
  redistribution: Adaptive # default
  controller: {alpha: 0.2, gain: 0.5, slew: 0.05, hold: 5s} # default
  onPartition: Available # default
  mode: Enforce # default
  sharedFilesystems: Enforce # default
  ephemeral: Observe # default beside storageClassNames; otherwise Enforce
  reservation:
    iops: 4000
  weight: 100 # default
  latencyTarget: 10ms
  latencyClaims:
    matchLabels: {role: wal}
  mirrorStorageClassNames: [replica]
  storageNodeSelector:
    matchExpressions:
      - {key: node-role.example.com/storage, operator: Exists}
