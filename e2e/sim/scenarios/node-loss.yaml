# Two nodes are hot, and one of them dies with its load, as in the paper: half of the throughput goes at once.
version: 1
seconds: 60
nodes: 8
tenants:
  - spec: {limits: {iops: 32000}}
    load: [{hot: 2}]
faults:
  - {kind: Loss, nodes: [0], from: 30}
