"""Tasks on their way to slots and back. Start with `dispatch`.

`claims` takes tasks back and finds lost ones, `spills` routes large ones through the blob store, and `subscribers` ends
the one deadlock that channels can cause.
"""
