"""What a slot tells the coordinator and Flower about a task.

`signals` turns each call's result or failure into signals, once its images are stored. `reporter` gathers those into
reports and sends them through Redis. `summaries` words a task's failures for Flower, without the prompts.
"""
