"""The submitter's side of a job: sending it, following it, and writing its output folder.

`submitting.prepare_job` checks and pins a workflow, `watcher.JobWatcher` follows the job, and `folder.OutputFolder`
writes its files. They work on any `Farm`, so the command line, `flowq.run` and `flowq.Client` share them.
"""
