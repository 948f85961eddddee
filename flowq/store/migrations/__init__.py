"""Alembic's scripts. A released one never changes: add another, and name it in `database.REVISIONS`."""
