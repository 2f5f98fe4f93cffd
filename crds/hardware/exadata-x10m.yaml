# An Exadata X10M storage server. Two figures are illustrative.
apiVersion: iorm.io/v1alpha1
kind: HardwareGeneration
metadata:
  name: exadata-x10m
  annotations:
    source.iorm.io/smallReadIops: >-
      Chowdhury, Shah and Lee, "Hardware-Transparent I/O Governance in Disaggregated Heterogeneous Storage":
      roughly 2.8 million a second.
    source.iorm.io/smallWriteIops: >-
      Illustrative. The source gives no such figure; measure it.
    source.iorm.io/throughput: >-
      Illustrative. The source gives no such figure; measure it.
spec:
  nodeSelector:
    matchLabels: {iorm.io/hardware: exadata-x10m}
  datasheet:
    smallReadIops: 2800000
    smallWriteIops: 900000
    throughput: 40Gi
