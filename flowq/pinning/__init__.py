"""What happens to a workflow where it is submitted: its files are fixed as they are now, and it is checked."""
