# Each node hosts 30 tenants of 5 hosts, and one tenant is on every node. All are busy all the time.
version: 1
seconds: 33
nodes: 1000
tenants:
  - spec: {limits: {iops: 500000}}
    load: [{hot: 20, background: 0.2}]
  - count: 3000
    hosts: 5
    spec: {limits: {iops: 32000}}
    load: [{hot: 1, background: 0.2}]
  - count: 3000
    hosts: 5
    spec: {limits: {iops: 32000}}
    load: [{hot: 1, moveEvery: 10}]
