"""What an update or a redo works out from a stopped job, before it queues the job's next run.

Both need the inputs of the job's finished invocations, of which SQL keeps only a hash. So both evaluate the stored
workflow once more, with `flowq.farm.reevaluation`, over a `stored_run`.

`update` files each result under its inputs, so that the next run finds it wherever its row has moved, and
`update_counts` counts the images that this keeps, draws and removes. `redo` gives new seeds to the invocations that
drew the rejected images, which `redo_sources` finds.
"""
