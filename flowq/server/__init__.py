"""The HTTP API and the WebSocket. The server holds no job state: all of it is in SQL, Redis and the blob store."""
