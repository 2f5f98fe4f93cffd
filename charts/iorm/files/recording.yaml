# Prometheus rules for choosing a limit. A tenant's usage is summed over its nodes, at the resolution of one scrape.
groups:
  - name: iorm-usage
    interval: 15s
    rules:
      - record: tenant:iorm_tenant_quanta:irate
        expr: sum by (tenant) (irate(iorm_tenant_quanta_total[2m]))
      - record: tenant:iorm_tenant_bytes:irate
        expr: sum by (tenant) (irate(iorm_tenant_bytes_total[2m]))
      # 1 while the tenant uses more than either of its limits. In Observe mode, that is when it would be throttled.
      - record: tenant:iorm_tenant_over_limit:bool
        expr: |
          (tenant:iorm_tenant_quanta:irate > bool max by (tenant) (iorm_tenant_limit_iops)) == 1
          or (tenant:iorm_tenant_bytes:irate > bool max by (tenant) (iorm_tenant_limit_bytes_per_second))
          or 0 * tenant:iorm_tenant_quanta:irate

  # Each of these reads a day of samples, so they run seldom.
  - name: iorm-last-day
    interval: 2m
    rules:
      - record: tenant:iorm_tenant_usage:1d
        expr: quantile_over_time(0.5, tenant:iorm_tenant_quanta:irate[1d])
        labels: {figure: median_iops}
      - record: tenant:iorm_tenant_usage:1d
        expr: quantile_over_time(0.99, tenant:iorm_tenant_quanta:irate[1d])
        labels: {figure: p99_iops}
      - record: tenant:iorm_tenant_usage:1d
        expr: max_over_time(tenant:iorm_tenant_quanta:irate[1d])
        labels: {figure: peak_iops}
      - record: tenant:iorm_tenant_usage:1d
        expr: quantile_over_time(0.5, tenant:iorm_tenant_bytes:irate[1d])
        labels: {figure: median_bytes_per_second}
      - record: tenant:iorm_tenant_usage:1d
        expr: quantile_over_time(0.99, tenant:iorm_tenant_bytes:irate[1d])
        labels: {figure: p99_bytes_per_second}
      - record: tenant:iorm_tenant_usage:1d
        expr: max_over_time(tenant:iorm_tenant_bytes:irate[1d])
        labels: {figure: peak_bytes_per_second}
      - record: tenant:iorm_tenant_usage:1d
        expr: avg_over_time(tenant:iorm_tenant_over_limit:bool[1d])
        labels: {figure: over_limit_ratio}
