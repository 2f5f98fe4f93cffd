# An Exadata X9M storage server. Two figures are illustrative.
apiVersion: iorm.io/v1alpha1
kind: HardwareGeneration
metadata:
  name: exadata-x9m
  annotations:
    source.iorm.io/smallReadIops: >-
      Chowdhury, Shah and Lee, "Hardware-Transparent I/O Governance in Disaggregated Heterogeneous Storage":
      roughly 2.3 million 8 KB reads a second.
    source.iorm.io/smallWriteIops: >-
      Illustrative. The source gives no such figure; measure it.
    source.iorm.io/throughput: >-
      Illustrative. The source gives no such figure; measure it.
spec:
  nodeSelector:
    matchLabels: {iorm.io/hardware: exadata-x9m}
  datasheet:
    smallReadIops: 2300000
    smallWriteIops: 750000
    throughput: 30Gi
