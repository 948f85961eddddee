"""What is said of a ComfyUI workflow before a job starts. `checking` refuses and warns, and calls `describing`."""
