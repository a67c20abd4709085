"""Files that hold results: fields, checkpoints, and the claim on their folder."""
