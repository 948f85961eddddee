"""The HTTP routes, one module for each subject. `control` submits and stops jobs, and is the place to start.

A route only decodes its request, asks the farm and encodes the answer. Its docstring starts with a one-sentence
summary, and goes into the OpenAPI document and from there into docs/reference/routes.md.
"""
