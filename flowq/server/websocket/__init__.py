"""NodeTool's WebSocket protocol, at /ws. `connection` answers commands, and `frames` encodes a job's events."""
