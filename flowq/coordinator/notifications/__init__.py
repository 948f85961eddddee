"""Webhooks. `delivery` is the process that posts them, and `launcher` keeps it running for a coordinator."""
