# Every node is hot, and three of the eight are cut off for 15 s. One tenant of each mode.
version: 1
seconds: 40
nodes: 8
tenants:
  - spec: {limits: {iops: 32000}, onPartition: Available}
    load: [{hot: 8}]
  - spec: {limits: {iops: 32000}, onPartition: Strict}
    load: [{hot: 8}]
faults:
  - {kind: Partition, nodes: [0, 1, 2], from: 10, until: 25}
