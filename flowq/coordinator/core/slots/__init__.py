"""The slots that are alive (`registry`), the servers that some of them use, and operators' drains."""
