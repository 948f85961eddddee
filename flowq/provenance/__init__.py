"""The call graph: which invocations a job made, what became of each, and which needed which.

Start at `call_log`, which reads the calls from SQL. `ancestry` works out what each needed from its key and the plan,
with a `replay` of the job where those do not tell. `chain` follows that back from one image, `descendants` forward
from one call, and `graphology` exports all of it.
"""
