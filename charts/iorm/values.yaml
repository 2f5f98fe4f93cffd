# One image holds every program. None is published: docs/install.md shows how to build it.
image:
  repository: localhost/iorm
  # The chart's appVersion when empty.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets in the release's namespace.
  pullSecrets: []

# Settings that every node must agree on.
settings:
  # The size of one quantum. `limits.iops` counts these.
  baselineBlock: 8Ki
  # Requests of this size or more are priced as large.
  largeThreshold: 64Ki
  # The control interval: how often each agent bills usage and sets limits.
  quantum: 200ms

# The family of the pods' first address: IPv4 or IPv6.
ipFamily: IPv4

log:
  # text or json.
  format: text

gossip:
  # The UDP port that agents talk on, over the pod network.
  port: 7946
  # A Secret of your own, with `key` (32 bytes or more) and, during a rotation, `extraKey`. When this is empty a
  # hook makes the Secret iorm-gossip once, and no upgrade or rollback changes it.
  existingSecret: ""

agent:
  # Bill each request by its own size, with an eBPF probe. This gives the agent CAP_BPF and CAP_PERFMON.
  exactCost: true
  # kubelet's --root-dir.
  kubeletDir: /var/lib/kubelet
  # Let the agent read the node's list of mounts, /proc/1/mountinfo. It finds there the disk of each hostPath volume,
  # such as local-path's, and of containers' own filesystems.
  hostMountinfo: true
  # Folders of the node that the agent may open, read-only. Needed only where the path of a hostPath volume, or of the
  # container runtime's data, has a symbolic link to another disk.
  hostPathRoots: []
  # Slow a Job with memory.high while its tenant owes for earlier flushes, where dirty data has no other bound: before
  # Linux 6.2, and on shared filesystems. If the agent crashes, such a Job can hardly take more memory until it is back.
  jobMemoryHigh: false
  # Where on the node the agent keeps its limits and its last policy.
  stateDir: /var/lib/iorm
  # Where on the node agent.sock is, for the CSI sidecar and for storage servers.
  socketDir: /run/iorm
  # The agent's SELinux type, on nodes that enforce SELinux.
  seLinuxType: spc_t
  maxUnavailable: 1
  priorityClassName: system-node-critical
  # No CPU limit: an agent that is throttled sets its limits late.
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 256Mi}
  # A node with no agent enforces nothing, so the agent tolerates every taint.
  tolerations:
    - operator: Exists
  nodeSelector:
    kubernetes.io/os: linux
  affinity: {}
  podLabels: {}
  podAnnotations: {}
  extraEnv: []

# The hooks' Jobs are placed as the operator is, but have no priority class.
operator:
  # One leads and the others stand by. Limits hold and move with none.
  replicas: 1
  priorityClassName: system-cluster-critical
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 512Mi}
  tolerations: []
  nodeSelector:
    kubernetes.io/os: linux
  affinity: {}
  podLabels: {}
  podAnnotations: {}
  extraEnv: []

crds:
  # A hook applies the image's CRDs before each install and upgrade. When false, it runs only if the cluster has none.
  upgrade: true

uninstall:
  # How long the hook waits for the agents to remove their limits. Helm's own --timeout must be longer.
  timeout: 60s

# A ResourceQuota that permits the system-* priority classes in the release's namespace. GKE refuses the pods without it.
resourceQuota:
  enabled: true

# Lets OpenShift choose the operator's user, and lets the agent use the privileged SCC. true, false, or auto to detect.
openshift:
  enabled: auto

# Lets an agent write the status of its own node only.
admissionPolicy:
  enabled: true

# Admits gossip from agents only.
networkPolicy:
  enabled: false
  # Who may reach the HTTP ports, as NetworkPolicy peers; anyone when empty. `kubectl iorm` comes from the API server.
  httpFrom: []

monitoring:
  # Three series for each claim in use: requests, bytes and time throttled.
  volumeMetrics: true
  # These two need the Prometheus operator's CRDs.
  serviceMonitor:
    enabled: false
    interval: 15s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard:
    enabled: false
    labels:
      grafana_dashboard: "1"
