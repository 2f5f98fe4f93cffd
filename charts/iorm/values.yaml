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
  # A Secret of your own, with `key` (32 bytes or more) and, during a rotation, `extraKey`. When this is empty the
  # operator makes the Secret iorm-gossip once, and no upgrade or rollback changes it.
  existingSecret: ""

agent:
  # Bill each request by its own size, and pace throttled I/O, with an eBPF probe. This gives the agent CAP_BPF and CAP_PERFMON.
  exactCost: true
  # kubelet's --root-dir.
  kubeletDir: /var/lib/kubelet
  # Let the agent read the node's list of mounts, /proc/1/mountinfo. It finds there the disk of each hostPath volume,
  # such as local-path's, and of containers' own filesystems.
  hostMountinfo: true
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

# The Job that cleans up after an uninstall is placed as the operator is, but has no priority class.
operator:
  # One leads and the others stand by. With none, limits hold and move, but a new pod gets none.
  replicas: 2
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
  # The operator applies its CRDs when it starts. When false, it applies only those that the cluster lacks.
  upgrade: true

uninstall:
  # How long an uninstall waits for the agents to remove their limits and end. Helm's own --timeout must be longer.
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
  # Who may reach the HTTP and HTTPS ports, as NetworkPolicy peers; anyone when empty. `kubectl iorm` needs no entry.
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
