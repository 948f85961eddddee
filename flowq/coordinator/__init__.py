"""Runs jobs: places their invocations on slots and commits what comes back."""
