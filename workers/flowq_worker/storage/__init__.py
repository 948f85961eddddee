"""A slot's use of the blob store, arranged so that the card does not wait for it.

`inputs` fetches a task's images before its calls, and `uploads` encodes and stores the results while the next call
runs. `waits` lets a cancellation end a wait for the store, and `identity` tells the coordinator which store this is.
"""
