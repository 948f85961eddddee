"""Converts the format in which ComfyUI's editor saves a workflow into the one that its API runs.

Such a file lists each node's values by position, so it takes a server's /object_info to give them their names.
"""
