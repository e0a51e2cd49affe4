"""EM over all rows: its steps, stopping rules, restarts and checkpoints."""
