# Objects as release 0.1.0 stores them. Never edit this file: every later release must read it alike.
target:
  apiVersion: iorm.io/v1alpha1
  kind: NodeTarget
  metadata: {name: n1, generation: 7}
  spec:
    formatVersion: 1
    hardware: {name: gen5, smallReadIops: 2800000, smallWriteIops: 900000, throughput: 42949672960, referenceSize: 1048576, limitGranularity: 1048576}
    tenants:
      - name: globex
        policy:
          limits: {iops: 32000, throughput: 524288000}
          perVolume: {iops: 8000, throughput: 209715200}
          burstMillis: 1000
          pricing: Uniform
          redistribution: Adaptive
          controller: {alpha: 0.2, gain: 0.5, slew: 0.05, holdMillis: 5000}
          onPartition: Available
          mode: Enforce
          sharedFilesystems: Skip
          reservationIops: 4000
          weight: 100
        policySince: 3
        utilization: 0.011429
        hosts: [n1, n2]
        gate: true
        volumes:
          - {namespace: globex-prod, pod: db-0, podUid: u1, claim: wal, persistentVolume: pv1, storageClass: fast, mode: Block, class: Latency, source: {kind: Csi, driver: topolvm.io}}
          - {namespace: globex-prod, pod: db-1, podUid: u2, claim: copy, persistentVolume: pv2, mode: Filesystem, class: Mirror, source: {kind: Local, path: /mnt/a}, system: true, killDeadline: "2026-01-01T00:00:30Z", departedAt: "2026-01-01T00:00:05Z"}
  status:
    observedGeneration: 7
    agentVersion: 0.1.0
    cgroupVersion: v2
    conditions:
      - {type: GossipHealthy, status: "True", reason: Heard, message: "", lastTransitionTime: "2026-01-01T00:00:00Z"}
    volumes:
      - {tenant: globex, namespace: globex-prod, pod: db-0, podUid: u1, claim: wal, enforced: true, device: "253:0"}
      - {tenant: globex, namespace: globex-prod, pod: db-1, podUid: u2, claim: copy, enforced: false, reason: NotMounted, message: not mounted}
    tenants:
      - {name: globex, iops: 31000, throughput: 250000000, throttled: true}
tenantStatus:
  observedGeneration: 2
  conditions:
    - {type: Ready, status: "True", reason: Applied, message: "", observedGeneration: 2, lastTransitionTime: "2026-01-01T00:00:00Z"}
  nodes: 2
  volumes: {total: 3, enforced: 1, unenforced: 1, pending: 1}
  unenforced:
    - {node: n2, namespace: globex-prod, pod: web, claim: assets, reason: NetworkFilesystem, message: NFS has no block device}
  conflicts:
    - {namespace: globex-prod, claim: wal, winner: globex, loser: acme}
  usage: {iops: 31000, throughput: 250000000, throttled: true}
