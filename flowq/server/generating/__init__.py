"""`POST /api/generate`.

Reading a table takes as long as the table is large, and a workbook can exhaust a process's memory. So `routes` hands
each request to a process of its own, `process`, which can be killed. That process lays the request's `uploads` out as
its working folder, and then does what the command does, within the farm's roots.
"""
