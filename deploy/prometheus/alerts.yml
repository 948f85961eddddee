# docs/reference/alerts.md says what to do about each. Every coordinator reports the same numbers, hence the `max`.
groups:
  - name: flowq
    rules:
      - alert: FlowqUnreachable
        expr: absent(up{job="flowq"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations: {summary: No coordinator can be scraped.}

      - alert: FlowqNoLeader
        expr: max(flowq_coordinator_leading{job="flowq"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: "No coordinator leads, or Redis is away."}

      - alert: FlowqDatabaseDown
        expr: max(flowq_database_up{job="flowq"}) == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: The database does not answer.}

      - alert: FlowqNoSlots
        expr: >-
          max(flowq_backlog_items{job="flowq"}) > 0
          and max(flowq_slots{job="flowq", state="busy"}) == 0
        # Long enough for a pool to scale from zero.
        for: 15m
        labels: {severity: critical}
        annotations: {summary: "Work is waiting, and no slot is taking it."}

      - alert: FlowqStalled
        expr: >-
          max(flowq_slots{job="flowq", state="busy"}) > 0
          and max(rate(flowq_invocations_total{job="flowq"}[5m])) == 0
        for: 30m
        labels: {severity: critical}
        annotations: {summary: "Slots are busy, and nothing has succeeded for half an hour."}

      - alert: FlowqItemsFailing
        expr: >-
          max(rate(flowq_failures_total{job="flowq"}[15m]))
          > 0.05 * max(rate(flowq_invocations_total{job="flowq"}[15m]))
        for: 5m
        labels: {severity: warning}
        annotations: {summary: More than one item fails for every twenty that succeed.}

      - alert: FlowqSlotsCrashing
        expr: max(increase(flowq_crashes_total{job="flowq"}[15m])) > 5
        labels: {severity: warning}
        annotations: {summary: Tasks keep dying or timing out.}

      - alert: FlowqSlotsLost
        expr: max(increase(flowq_slots_lost_total{job="flowq"}[30m])) > 8
        labels: {severity: warning}
        annotations: {summary: Slots keep vanishing without draining.}

      - alert: FlowqSlotsUnusable
        expr: max(flowq_slots{job="flowq", state=~"refused|set_aside|paused"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Some slots are given no work.}

      - alert: FlowqGpuIdle
        expr: count(max by (slot) (flowq_slot_busy_ratio{job="flowq", tags=~"(.*,)?gpu(,.*)?"}) < 0.05) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: GPUs have been idle for half an hour.}

      - alert: FlowqLineSlow
        expr: count(max by (slot) (flowq_slot_line_ratio{job="flowq", tags=~"(.*,)?gpu(,.*)?"}) > 0.2) > 0
        for: 30m
        labels: {severity: warning}
        annotations: {summary: GPUs spend over a fifth of their time waiting for Redis or the blob store.}

      - alert: FlowqModelsReloading
        expr: >-
          max(rate(flowq_model_loads_total{job="flowq"}[10m]))
          > 0.2 * max(rate(flowq_tasks_total{job="flowq"}[10m]))
        for: 30m
        labels: {severity: warning}
        annotations: {summary: More than one task in five loads a model.}

      - alert: FlowqCommitsSlow
        expr: histogram_quantile(0.9, max by (le) (rate(flowq_commit_seconds_bucket{job="flowq"}[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations: {summary: One commit in ten takes more than 250 ms.}
