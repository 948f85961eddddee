"""Options, settings and warnings: each has an effect, or its caller is told."""
