"""Where work runs and what it keeps: worker processes and checkpoints."""
