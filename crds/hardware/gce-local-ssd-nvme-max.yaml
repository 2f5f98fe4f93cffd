# A Compute Engine instance with the most NVMe Local SSD. The source marks these figures as beta.
apiVersion: iorm.io/v1alpha1
kind: HardwareGeneration
metadata:
  name: gce-local-ssd-nvme-max
  annotations:
    source.iorm.io/smallReadIops: >-
      Google Cloud, "Block storage performance" (cloud.google.com/compute/docs/disks/performance), Local SSD (NVMe):
      2,400,000 reads a second for an instance. The table states no request size.
    source.iorm.io/smallWriteIops: >-
      Google Cloud, "Block storage performance" (cloud.google.com/compute/docs/disks/performance), Local SSD (NVMe):
      1,200,000 writes a second for an instance.
    source.iorm.io/throughput: >-
      Google Cloud, "Block storage performance" (cloud.google.com/compute/docs/disks/performance), Local SSD (NVMe):
      9,360 MB/s of reads. Writes reach 4,680 MB/s.
spec:
  nodeSelector:
    matchLabels: {iorm.io/hardware: gce-local-ssd-nvme-max}
  datasheet:
    smallReadIops: 2400000
    smallWriteIops: 1200000
    throughput: 9360M
