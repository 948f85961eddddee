# promtool test rules alerts_test.yml
rule_files:
  - alerts.yml
evaluation_interval: 1m

tests:
  - name: a busy farm with a standby that is down raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="flowq", instance="a"}', values: 1x60}
      - {series: 'up{job="flowq", instance="b"}', values: 0x60}
      - {series: 'flowq_coordinator_leading{job="flowq"}', values: 1x60}
      - {series: 'flowq_database_up{job="flowq"}', values: 1x60}
      - {series: 'flowq_backlog_items{job="flowq", pool="gpu", model="m"}', values: 9000-100x60}
      - {series: 'flowq_slots{job="flowq", state="busy"}', values: 1x60}
      - {series: 'flowq_slots{job="flowq", state="refused"}', values: 0x60}
      - {series: 'flowq_slot_busy_ratio{job="flowq", slot="g", tags="a100,gpu"}', values: 0.99x60}
      - {series: 'flowq_slot_busy_ratio{job="flowq", slot="c"}', values: 0x60}
      # A takeover halfway restarts the counters.
      - {series: 'flowq_invocations_total{job="flowq"}', values: 0+100x29 0+100x30}
      - {series: 'flowq_tasks_total{job="flowq"}', values: 0+100x29 0+100x30}
      - {series: 'flowq_failures_total{job="flowq"}', values: 0+1x29 0+1x30}
      - {series: 'flowq_model_loads_total{job="flowq"}', values: 1x29 0x30}
      - {series: 'flowq_crashes_total{job="flowq"}', values: 1x29 0x30}
      - {series: 'flowq_slots_lost_total{job="flowq"}', values: 1x29 0x30}
      - {series: 'flowq_commit_seconds_bucket{job="flowq", le="0.01"}', values: 0+99x60}
      - {series: 'flowq_commit_seconds_bucket{job="flowq", le="+Inf"}', values: 0+100x60}
    promql_expr_test:
      - {expr: "count_over_time(ALERTS[1h])", eval_time: 60m, exp_samples: []}

  - name: coordinators that are all down
    interval: 1m
    input_series:
      - {series: 'up{job="flowq"}', values: 0x60}
    alert_rule_test:
      - {alertname: FlowqUnreachable, eval_time: 1m, exp_alerts: []}
      - alertname: FlowqUnreachable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No coordinator can be scraped."}

  - name: a farm without its database
    interval: 1m
    input_series:
      - {series: 'flowq_coordinator_leading{job="flowq"}', values: 0x60}
      - {series: 'flowq_database_up{job="flowq"}', values: 0x60}
    alert_rule_test:
      - {alertname: FlowqNoLeader, eval_time: 1m, exp_alerts: []}
      - alertname: FlowqNoLeader
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No coordinator leads, or Redis is away."}
      - {alertname: FlowqDatabaseDown, eval_time: 1m, exp_alerts: []}
      - alertname: FlowqDatabaseDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The database does not answer."}

  - name: work that no slot takes
    interval: 1m
    input_series:
      - {series: 'flowq_backlog_items{job="flowq", pool="gpu,h100"}', values: 500x60}
      - {series: 'flowq_slots{job="flowq", state="busy"}', values: 0x60}
      - {series: 'flowq_slots{job="flowq", state="refused"}', values: 2x60}
      - {series: 'flowq_slot_busy_ratio{job="flowq", slot="g", tags="a100,gpu"}', values: 0x60}
    alert_rule_test:
      - {alertname: FlowqNoSlots, eval_time: 14m, exp_alerts: []}
      - alertname: FlowqNoSlots
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Work is waiting, and no slot is taking it."}
      - {alertname: FlowqSlotsUnusable, eval_time: 9m, exp_alerts: []}
      - alertname: FlowqSlotsUnusable
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Some slots are given no work."}
      - {alertname: FlowqGpuIdle, eval_time: 29m, exp_alerts: []}
      - alertname: FlowqGpuIdle
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "GPUs have been idle for half an hour."}

  - name: a slow line
    interval: 1m
    input_series:
      - {series: 'flowq_slot_line_ratio{job="flowq", slot="g", tags="a100,gpu"}', values: 0.4x60}
    alert_rule_test:
      - {alertname: FlowqLineSlow, eval_time: 29m, exp_alerts: []}
      - alertname: FlowqLineSlow
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "GPUs spend over a fifth of their time waiting for Redis or the blob store."}

  - name: a node that hangs
    interval: 1m
    input_series:
      - {series: 'flowq_slots{job="flowq", state="busy"}', values: 2x60}
      - {series: 'flowq_invocations_total{job="flowq"}', values: 0+10x9 90x50}
    alert_rule_test:
      - {alertname: FlowqStalled, eval_time: 35m, exp_alerts: []}
      - alertname: FlowqStalled
        eval_time: 46m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "Slots are busy, and nothing has succeeded for half an hour."}

  - name: a farm in poor health
    interval: 1m
    input_series:
      - {series: 'flowq_invocations_total{job="flowq"}', values: 0+100x60}
      - {series: 'flowq_tasks_total{job="flowq"}', values: 0+100x60}
      - {series: 'flowq_failures_total{job="flowq"}', values: 0+10x60}
      - {series: 'flowq_crashes_total{job="flowq"}', values: 0+1x60}
      - {series: 'flowq_slots_lost_total{job="flowq"}', values: 0+1x60}
      - {series: 'flowq_model_loads_total{job="flowq"}', values: 0+50x60}
      - {series: 'flowq_commit_seconds_bucket{job="flowq", le="0.25"}', values: 0+10x60}
      - {series: 'flowq_commit_seconds_bucket{job="flowq", le="1.0"}', values: 0+100x60}
      - {series: 'flowq_commit_seconds_bucket{job="flowq", le="+Inf"}', values: 0+100x60}
    alert_rule_test:
      - {alertname: FlowqItemsFailing, eval_time: 4m, exp_alerts: []}
      - alertname: FlowqItemsFailing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "More than one item fails for every twenty that succeed."}
      - {alertname: FlowqSlotsCrashing, eval_time: 3m, exp_alerts: []}
      - alertname: FlowqSlotsCrashing
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Tasks keep dying or timing out."}
      - {alertname: FlowqSlotsLost, eval_time: 6m, exp_alerts: []}
      - alertname: FlowqSlotsLost
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Slots keep vanishing without draining."}
      - {alertname: FlowqModelsReloading, eval_time: 29m, exp_alerts: []}
      - alertname: FlowqModelsReloading
        eval_time: 33m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "More than one task in five loads a model."}
      - {alertname: FlowqCommitsSlow, eval_time: 9m, exp_alerts: []}
      - alertname: FlowqCommitsSlow
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "One commit in ten takes more than 250 ms."}
