"""What a run adds to the pending commit. Start with `recorder`.

`assets` and `inheritance` make the records of saved images, `origins` notes the source and weights behind a result, and
`usage` adds up time, money and bytes.
"""
