# The paper's sequential writer: one node is hot, and every 3 s the next one is.
version: 1
seconds: 60
nodes: 8
tenants:
  - spec: {limits: {iops: 32000}}
    load: [{hot: 1, moveEvery: 3}]
