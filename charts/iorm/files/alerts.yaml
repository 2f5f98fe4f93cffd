# Prometheus rules. They expect the jobs iorm-agent and iorm-operator, and a node label on the agents' series.
groups:
  - name: iorm
    rules:
      # 15 s of credit add 5% over five minutes. A tenant that had more than that may rightly be spending it.
      - alert: IormTenantOverLimit
        expr: |
          (
            sum by (tenant) (rate(iorm_tenant_quanta_total[5m])) / max by (tenant) (iorm_tenant_limit_iops) > 1.1
            or
            sum by (tenant) (rate(iorm_tenant_bytes_total[5m])) / max by (tenant) (iorm_tenant_limit_bytes_per_second) > 1.1
          )
          and min by (tenant) (iorm_tenant_enforcing) == 1
          unless max by (tenant) (max_over_time(iorm_tenant_credit_seconds[5m])) > 15
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Tenant {{ $labels.tenant }} gets {{ $value | humanizePercentage }} of its limit.
          description: Look for a partition with `kubectl iorm doctor`.

      - alert: IormTenantStarved
        expr: |
          max by (tenant) (rate(iorm_tenant_throttled_seconds_total[5m])) > 0.9
          unless
          sum by (tenant) (rate(iorm_tenant_quanta_total[5m])) / max by (tenant) (iorm_tenant_limit_iops) > 0.5
          unless
          sum by (tenant) (rate(iorm_tenant_bytes_total[5m])) / max by (tenant) (iorm_tenant_limit_bytes_per_second) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Tenant {{ $labels.tenant }} is throttled while it gets at most half of its limit.
          description: The STATE column of `kubectl iorm top` says what binds it.

      - alert: IormVolumeUnenforced
        expr: sum by (tenant, node, reason) (iorm_tenant_volumes_unenforced{reason!~"ObserveMode|Draining|SystemPod"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Volumes of tenant {{ $labels.tenant }} on {{ $labels.node }} have no limit ({{ $labels.reason }}).
          description: The tenant's status.unenforced names them, with the fix.

      # The operator has already waited for the agent's Lease to expire. Two more minutes let an upgrade pass.
      - alert: IormAgentSilent
        expr: max by (target) (iorm_operator_agent_silent) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The volumes on {{ $labels.target }} may have no limit, because its agent is silent.
          description: Run `kubectl iorm doctor`. After a reboot, the kernel has none of the agent's limits.

      - alert: IormTenantPartitioned
        expr: max by (tenant) (iorm_tenant_lost_hosts) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: The hosts of tenant {{ $labels.tenant }} cannot all hear each other.
          description: Its budget cannot move freely. Run `kubectl iorm doctor`.

      - alert: IormProbeNotLoaded
        expr: max by (node) (iorm_node_condition{type="ExactCost"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The eBPF probe on {{ $labels.node }} did not load, or is full.
          description: Costs there are estimates. `kubectl iorm doctor` gives the cause.

      - alert: IormKernelCanCrash
        expr: max by (node) (iorm_node_condition{type="KernelSafe"}) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The first limit on a busy disk can crash the kernel of {{ $labels.node }}.
          description: Upgrade that kernel. `kubectl iorm doctor` names the fix that it needs.

      - alert: IormNodeOversubscribed
        expr: max by (target) (iorm_operator_node_limits_ratio) > 1
        for: 15m
        labels: {severity: info}
        annotations:
          summary: Limits on {{ $labels.target }} add up to {{ $value | humanizePercentage }} of its capacity.
          description: If all its tenants are busy at once, they get less than their limits.

      - alert: IormNodeOverReserved
        expr: max by (target) (iorm_operator_node_reservations_ratio) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Reservations on {{ $labels.target }} add up to {{ $value | humanizePercentage }} of its capacity.
          description: They cannot all be kept. Lower them, or move volumes.

      - alert: IormTenantNotReady
        expr: max by (tenant) (iorm_operator_tenant_condition{type="Ready"}) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The spec of tenant {{ $labels.tenant }} is not in force everywhere.
          description: Its Ready condition says why.

      - alert: IormAgentDown
        expr: max by (node) (up{job="iorm-agent"}) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The agent on {{ $labels.node }} is down.
          description: Its last limits stay in the kernel, but new pods there have none.

      # It stays silent on hosts that have never had an operator, and after an uninstall.
      - alert: IormOperatorDown
        expr: |
          count(last_over_time(iorm_operator_leader[1d]))
          and on () count(up{job="iorm-agent"})
          unless on () iorm_operator_leader == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No operator leads.
          description: Limits hold, but new pods and edits go unplanned.
