"""What crosses a process boundary, and the few helpers that every process needs. It imports no other part of flowq.

Start with `values`, `descriptors` and `tasks`. Stored jobs depend on `values` and `identity`.

    Data and nodes           values, nesting, descriptors, declared_outputs, identity
    Coordinator and slots    tasks, signals, servers, models, workers, roots, liveness
    Jobs, as users see them  jobs, job_defaults, events, results, assets, calls, reruns, review, review_views, webhooks
    The farm's state         farm, operating
    Shared with engines      prompts, schedulers
    Messages for people      errors, logs, tracebacks, wording
"""
