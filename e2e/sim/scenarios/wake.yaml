# A light load everywhere for 30 s, and then every node is hot.
version: 1
seconds: 45
nodes: 8
tenants:
  - spec: {limits: {iops: 32000}}
    load: [{background: 0.2}, {from: 30, hot: 8}]
