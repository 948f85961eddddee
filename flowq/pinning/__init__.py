"""What happens to a workflow where it is submitted: its files are fixed as they are now, and it is checked.

Start at `workflows.prepare`. It binds the parameters, has `media` replace each path with a reference by hash, and has
`processors` choose the models of upscalers and the like. `files.LocalFiles` remembers the content behind those hashes,
which is stored only once the whole workflow has passed, and `listed` does so on disk for the files of a table's rows.
`code` refuses a job whose nodes have been edited since they were loaded.
"""
