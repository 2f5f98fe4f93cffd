# For `promtool test rules`. Samples are 15 s apart, so a counter that gains 1,500 stands for 100 a second.
rule_files: [../../../../../charts/iorm/files/recording.yaml]
evaluation_interval: 15s
group_eval_order: [iorm-usage, iorm-last-day]
tests:
  - name: the figures of a tenant that is steady on one node and has spikes on another
    interval: 15s
    input_series:
      # Of 200 samples, 180 are 100, 19 are 500, and one is 1,000.
      - {series: 'iorm_tenant_quanta_total{tenant="a",node="n1"}', values: 0+1500x200}
      - {series: 'iorm_tenant_quanta_total{tenant="a",node="n2"}', values: 0x100 6000+6000x18 127500x80}
      - {series: 'iorm_tenant_bytes_total{tenant="a",node="n1"}', values: 0+15000x200}
      - {series: 'iorm_tenant_limit_iops{tenant="a",node="n1"}', values: 400x200}
      - {series: 'iorm_tenant_limit_iops{tenant="a",node="n2"}', values: 400x200}
    promql_expr_test:
      - expr: round(tenant:iorm_tenant_usage:1d, 0.001)
        eval_time: 50m
        exp_samples:
          - {labels: '{tenant="a",figure="median_iops"}', value: 100}
          - {labels: '{tenant="a",figure="p99_iops"}', value: 500}
          - {labels: '{tenant="a",figure="peak_iops"}', value: 1000}
          - {labels: '{tenant="a",figure="median_bytes_per_second"}', value: 1000}
          - {labels: '{tenant="a",figure="p99_bytes_per_second"}', value: 1000}
          - {labels: '{tenant="a",figure="peak_bytes_per_second"}', value: 1000}
          - {labels: '{tenant="a",figure="over_limit_ratio"}', value: 0.1}
      # The query that docs/monitoring.md gives for any other limit.
      - expr: round(avg_over_time((tenant:iorm_tenant_quanta:irate > bool 800)[1d:15s]), 0.001)
        eval_time: 50m
        exp_samples: [{labels: '{tenant="a"}', value: 0.005}]

  - name: either limit counts, and an agent's restart is no peak
    interval: 15s
    input_series:
      - {series: 'iorm_tenant_quanta_total{tenant="bytes"}', values: 0+1500x3 1500+1500x4}
      - {series: 'iorm_tenant_limit_iops{tenant="bytes"}', values: 400x8}
      - {series: 'iorm_tenant_bytes_total{tenant="bytes"}', values: 0+15000x8}
      - {series: 'iorm_tenant_limit_bytes_per_second{tenant="bytes"}', values: 500x8}
      - {series: 'iorm_tenant_quanta_total{tenant="quanta"}', values: 0+1500x8}
      - {series: 'iorm_tenant_limit_iops{tenant="quanta"}', values: 50x8}
      - {series: 'iorm_tenant_bytes_total{tenant="quanta"}', values: 0+15000x8}
      - {series: 'iorm_tenant_limit_bytes_per_second{tenant="quanta"}', values: 5000x8}
    promql_expr_test:
      - expr: 1 * tenant:iorm_tenant_usage:1d{figure=~"peak_iops|over_limit_ratio"}
        eval_time: 2m
        exp_samples:
          - {labels: '{tenant="bytes",figure="peak_iops"}', value: 100}
          - {labels: '{tenant="bytes",figure="over_limit_ratio"}', value: 1}
          - {labels: '{tenant="quanta",figure="peak_iops"}', value: 100}
          - {labels: '{tenant="quanta",figure="over_limit_ratio"}', value: 1}
