# The paper's 100 volumes of 32,000 IOPS, with five kinds of load.
version: 1
seconds: 60
nodes: 8
tenants:
  - # Table scans
    count: 20
    spec: {limits: {iops: 32000}}
    requestSize: 262144
    reads: 1
    load: [{hot: 4}]
  - # Software installations
    count: 20
    spec: {limits: {iops: 32000}}
    load: [{hot: 1, moveEvery: 3}]
  - # Boot storms
    count: 20
    spec: {limits: {iops: 32000}}
    requestSize: 4096
    reads: 0.7
    load: [{hot: 8}]
  - # Streaming
    count: 20
    spec: {limits: {iops: 32000}}
    requestSize: 1048576
    load: [{hot: 2, moveEvery: 7}]
  - # A sequential reader over a light load everywhere
    count: 20
    spec: {limits: {iops: 32000}}
    requestSize: 32768
    reads: 1
    load: [{hot: 1, moveEvery: 5, background: 0.3}]
