# The figures are illustrative. `iorm-agent calibrate` measures yours.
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
  largeIo: {referenceSize: 1Mi, limitGranularity: 1Mi} # default
  disks:
    - match: {name: "nvme*", model: "Example X1*"}
      datasheet: {smallReadIops: 700000, smallWriteIops: 200000, throughput: 6Gi}
