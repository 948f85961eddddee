"""What runs only on a worker host. Internal: start it with `flowq worker`."""
