"""What crosses a process boundary: values, descriptors, tasks, reports and jobs."""
