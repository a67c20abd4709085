"""What a user asks for: a run or a study, with its progress, its signals and its summary."""
