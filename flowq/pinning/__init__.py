"""What happens to a workflow where it is submitted: its files are fixed as they are now, and it is checked.

`workflows.prepare` binds the parameters, and has `media` replace each path with a reference by hash. `files.LocalFiles`
remembers the content behind those hashes, which is stored only once the whole workflow has passed.
"""
