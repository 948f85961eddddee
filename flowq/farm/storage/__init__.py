"""What needs both the database and the blob store.

`ownership` ties the two together, and `checks` applies that when a farm starts and when a job is submitted or resumed.
`lost_blobs` finds what the store has lost of a job. `pruning` removes old jobs and the blobs that nothing refers to.
"""
