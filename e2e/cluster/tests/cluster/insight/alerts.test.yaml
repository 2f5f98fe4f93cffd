# For `promtool test rules`. Each test has series that must fire its alert, and near misses that must not.
rule_files: [../../../../../charts/iorm/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: over limit is judged across nodes, by either limit, and only when enforcing
    interval: 1m
    input_series:
      - {series: 'iorm_tenant_quanta_total{tenant="over",node="n1"}', values: 0+3600x30}
      - {series: 'iorm_tenant_quanta_total{tenant="over",node="n2"}', values: 0+3600x30}
      - {series: 'iorm_tenant_limit_iops{tenant="over",node="n1"}', values: 100x30}
      - {series: 'iorm_tenant_limit_iops{tenant="over",node="n2"}', values: 100x30}
      - {series: 'iorm_tenant_enforcing{tenant="over"}', values: 1x30}
      - {series: 'iorm_tenant_bytes_total{tenant="bytes"}', values: 0+12000x30}
      - {series: 'iorm_tenant_limit_bytes_per_second{tenant="bytes"}', values: 100x30}
      - {series: 'iorm_tenant_enforcing{tenant="bytes"}', values: 1x30}
      - {series: 'iorm_tenant_quanta_total{tenant="at-limit"}', values: 0+6300x30}
      - {series: 'iorm_tenant_limit_iops{tenant="at-limit"}', values: 100x30}
      - {series: 'iorm_tenant_enforcing{tenant="at-limit"}', values: 1x30}
      - {series: 'iorm_tenant_credit_seconds{tenant="over"}', values: 1x30}
      - {series: 'iorm_tenant_quanta_total{tenant="long-burst"}', values: 0+18000x30}
      - {series: 'iorm_tenant_limit_iops{tenant="long-burst"}', values: 100x30}
      - {series: 'iorm_tenant_enforcing{tenant="long-burst"}', values: 1x30}
      - {series: 'iorm_tenant_credit_seconds{tenant="long-burst"}', values: 3600-120x30}
      - {series: 'iorm_tenant_quanta_total{tenant="observed"}', values: 0+60000x30}
      - {series: 'iorm_tenant_limit_iops{tenant="observed"}', values: 100x30}
      - {series: 'iorm_tenant_enforcing{tenant="observed"}', values: 0x30}
    alert_rule_test:
      - {alertname: IormTenantOverLimit, eval_time: 9m, exp_alerts: []}
      - alertname: IormTenantOverLimit
        eval_time: 20m
        exp_alerts:
          - exp_labels: {tenant: over, severity: warning}
            exp_annotations:
              summary: Tenant over gets 120% of its limit.
              description: &partition Look for a partition with `kubectl iorm doctor`.
          - exp_labels: {tenant: bytes, severity: warning}
            exp_annotations: {summary: Tenant bytes gets 200% of its limit., description: *partition}

  - name: starved means throttled and far from both limits
    interval: 1m
    input_series:
      - {series: 'iorm_tenant_throttled_seconds_total{tenant="starved"}', values: 0+60x30}
      - {series: 'iorm_tenant_quanta_total{tenant="starved"}', values: 0+600x30}
      - {series: 'iorm_tenant_limit_iops{tenant="starved"}', values: 100x30}
      - {series: 'iorm_tenant_throttled_seconds_total{tenant="at-iops"}', values: 0+60x30}
      - {series: 'iorm_tenant_quanta_total{tenant="at-iops"}', values: 0+6000x30}
      - {series: 'iorm_tenant_limit_iops{tenant="at-iops"}', values: 100x30}
      - {series: 'iorm_tenant_throttled_seconds_total{tenant="at-bytes"}', values: 0+60x30}
      - {series: 'iorm_tenant_quanta_total{tenant="at-bytes"}', values: 0+600x30}
      - {series: 'iorm_tenant_limit_iops{tenant="at-bytes"}', values: 100x30}
      - {series: 'iorm_tenant_bytes_total{tenant="at-bytes"}', values: 0+6000x30}
      - {series: 'iorm_tenant_limit_bytes_per_second{tenant="at-bytes"}', values: 100x30}
      - {series: 'iorm_tenant_throttled_seconds_total{tenant="idle"}', values: 0x30}
    alert_rule_test:
      - alertname: IormTenantStarved
        eval_time: 20m
        exp_alerts:
          - exp_labels: {tenant: starved, severity: warning}
            exp_annotations:
              summary: Tenant starved is throttled while it gets at most half of its limit.
              description: The STATE column of `kubectl iorm top` says what binds it.

  - name: unenforced leaves out what is meant to be and what passes
    interval: 1m
    input_series:
      - {series: 'iorm_tenant_volumes_unenforced{tenant="a",node="n1",reason="CgroupError"}', values: 2x30}
      - {series: 'iorm_tenant_volumes_unenforced{tenant="b",node="n1",reason="ObserveMode"}', values: 1x30}
      - {series: 'iorm_tenant_volumes_unenforced{tenant="c",node="n1",reason="NotMounted"}', values: _x17 1x3}
    alert_rule_test:
      - alertname: IormVolumeUnenforced
        eval_time: 20m
        exp_alerts:
          - exp_labels: {tenant: a, node: n1, reason: CgroupError, severity: warning}
            exp_annotations:
              summary: Volumes of tenant a on n1 have no limit (CgroupError).
              description: The tenant's status.unenforced names them, with the fix.

  - name: an agent is silent for longer than an upgrade takes
    interval: 1m
    input_series:
      - {series: 'iorm_operator_agent_silent{target="gone"}', values: 0 0 1x3}
      - {series: 'iorm_operator_agent_silent{target="upgrading"}', values: 0x4 1}
      - {series: 'iorm_operator_agent_silent{target="well"}', values: 0x5}
    alert_rule_test:
      - alertname: IormAgentSilent
        eval_time: 5m
        exp_alerts:
          - exp_labels: {target: gone, severity: warning}
            exp_annotations:
              summary: The volumes on gone may have no limit, because its agent is silent.
              description: Run `kubectl iorm doctor`. After a reboot, the kernel has none of the agent's limits.

  - name: a partition outlasts the restart of an agent
    interval: 1m
    input_series:
      - {series: 'iorm_tenant_lost_hosts{tenant="split",node="n1"}', values: 1x10}
      - {series: 'iorm_tenant_lost_hosts{tenant="split",node="n2"}', values: 0x10}
      - {series: 'iorm_tenant_lost_hosts{tenant="upgrading",node="n1"}', values: 0x8 1 1}
    alert_rule_test:
      - alertname: IormTenantPartitioned
        eval_time: 10m
        exp_alerts:
          - exp_labels: {tenant: split, severity: warning}
            exp_annotations:
              summary: The hosts of tenant split cannot all hear each other.
              description: Its budget cannot move freely. Run `kubectl iorm doctor`.

  - name: a full node is not oversubscribed
    interval: 1m
    input_series:
      - {series: 'iorm_operator_node_limits_ratio{target="n1"}', values: 1.5x20}
      - {series: 'iorm_operator_node_limits_ratio{target="n2"}', values: 1x20}
      - {series: 'iorm_operator_node_reservations_ratio{target="n1"}', values: 1.25x20}
      - {series: 'iorm_operator_node_reservations_ratio{target="n2"}', values: 1x20}
    alert_rule_test:
      - alertname: IormNodeOversubscribed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {target: n1, severity: info}
            exp_annotations:
              summary: Limits on n1 add up to 150% of its capacity.
              description: If all its tenants are busy at once, they get less than their limits.
      - alertname: IormNodeOverReserved
        eval_time: 20m
        exp_alerts:
          - exp_labels: {target: n1, severity: warning}
            exp_annotations:
              summary: Reservations on n1 add up to 125% of its capacity.
              description: They cannot all be kept. Lower them, or move volumes.

  - name: iorm's own health
    interval: 1m
    input_series:
      - {series: 'iorm_operator_tenant_condition{tenant="a",type="Ready"}', values: 0x15}
      - {series: 'iorm_operator_tenant_condition{tenant="b",type="Ready"}', values: 1x15}
      - {series: 'iorm_operator_tenant_condition{tenant="b",type="Conflict"}', values: 0x15}
      - {series: 'up{job="iorm-agent",node="n1"}', values: 0x30}
      - {series: 'up{job="iorm-agent",node="n2"}', values: 1x30}
      - {series: 'iorm_operator_leader{pod="leader"}', values: 1x15 stale}
      - {series: 'iorm_operator_leader{pod="standby"}', values: 0x15 stale}
    alert_rule_test:
      - alertname: IormTenantNotReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {tenant: a, severity: warning}
            exp_annotations:
              summary: The spec of tenant a is not in force everywhere.
              description: Its Ready condition says why.
      - alertname: IormAgentDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: {node: n1, severity: warning}
            exp_annotations:
              summary: The agent on n1 is down.
              description: Its last limits stay in the kernel, but new pods there have none.
      - {alertname: IormOperatorDown, eval_time: 15m, exp_alerts: []}
      - alertname: IormOperatorDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: No operator leads.
              description: Limits hold, but new pods and edits go unplanned.

  - name: hosts without Kubernetes miss no operator
    interval: 1m
    input_series:
      - {series: 'up{job="iorm-agent",node="n1"}', values: 1x30}
    alert_rule_test:
      - {alertname: IormOperatorDown, eval_time: 25m, exp_alerts: []}

  - name: a probe that did not load and a kernel that can crash are faults, and unknown hardware is none
    interval: 1m
    input_series:
      - {series: 'iorm_node_condition{type="ExactCost",node="n1"}', values: 0x30}
      - {series: 'iorm_node_condition{type="KernelSafe",node="n1"}', values: 1x30}
      - {series: 'iorm_node_condition{type="ExactCost",node="n2"}', values: 1x30}
      - {series: 'iorm_node_condition{type="KernelSafe",node="n2"}', values: 0x30}
      - {series: 'iorm_node_condition{type="HardwareKnown",node="n3"}', values: 0x30}
    alert_rule_test:
      - alertname: IormProbeNotLoaded
        eval_time: 15m
        exp_alerts:
          - exp_labels: {node: n1, severity: warning}
            exp_annotations:
              summary: The eBPF probe on n1 did not load, or is full.
              description: Costs there are estimates. `kubectl iorm doctor` gives the cause.
      - alertname: IormKernelCanCrash
        eval_time: 15m
        exp_alerts:
          - exp_labels: {node: n2, severity: warning}
            exp_annotations:
              summary: The first limit on a busy disk can crash the kernel of n2.
              description: Upgrade that kernel. `kubectl iorm doctor` names the fix that it needs.
