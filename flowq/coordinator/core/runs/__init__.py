"""Which jobs are active (`jobs`), and one run from its first step to its end (`run`).

`stepping` drives the run's kernel. `progress`, `estimate`, `waiting` and `unmet_requirements` tell its watchers how far
it is and what it waits for.
"""
