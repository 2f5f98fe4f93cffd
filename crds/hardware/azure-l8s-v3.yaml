# An Azure Standard_L8s_v3, with its one NVMe disk. The write figure is illustrative.
apiVersion: iorm.io/v1alpha1
kind: HardwareGeneration
metadata:
  name: azure-l8s-v3
  annotations:
    source.iorm.io/smallReadIops: >-
      Microsoft Azure, "Lsv3 sizes series", local storage of Standard_L8s_v3:
      400,000 IOPS. The table states neither direction nor request size.
    source.iorm.io/smallWriteIops: >-
      Illustrative. The source gives no such figure; measure it.
    source.iorm.io/throughput: >-
      Microsoft Azure, "Lsv3 sizes series", local storage of Standard_L8s_v3:
      2,000 MB/s.
spec:
  nodeSelector:
    matchLabels: {node.kubernetes.io/instance-type: Standard_L8s_v3}
  datasheet:
    smallReadIops: 400000
    smallWriteIops: 130000
    throughput: 2000M
