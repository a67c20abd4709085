"""Going on with a run: from a checkpoint, or after an interruption."""
