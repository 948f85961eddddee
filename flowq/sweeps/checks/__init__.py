"""What is checked for each row before a job starts, so that no GPU is paid for a mistake.

`Sweep` shows each row to `files`, `settings`, `prompts`, `overrides` and `counting`, and then asks them for their
warnings. `settings` asks the models through `engines`, and `counting` finds repeated images through `duplicates`.
"""
