"""Workflows that arrive over HTTP or the WebSocket, and so cannot be trusted.

`admission` checks one, pins its files within the farm's roots and submits it. `workflow_schema` only describes a
workflow for the OpenAPI document.
"""
