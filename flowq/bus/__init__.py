"""Everything that passes through Redis. Any of it may be wiped at any time."""
