"""The submitter's side of a job: sending it, following it, and writing its output folder.

Start at `submitting.prepare_job`, which checks and pins a workflow. `watcher.JobWatcher` then follows the job, and
`folder.OutputFolder` writes its files, with the help of `writing`. They work on any `Farm`, so the command line,
`flowq.run` and the Python clients share them.

The clients are `blocking.Client` and its `handles.JobHandle`, whose further methods are in `operating`, `reviewing` and
`rerunning`. `asynchronous` derives the asyncio versions from those. Their docstrings become docs/reference/python.md.
"""
