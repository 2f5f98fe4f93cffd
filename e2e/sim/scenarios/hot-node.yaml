# One node of eight takes all that it can get.
version: 1
seconds: 30
nodes: 8
tenants:
  - spec: {limits: {iops: 32000}}
    load: [{hot: 1}]
