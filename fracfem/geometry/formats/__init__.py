"""The mesh files that can be read, each into plain arrays on one rank."""
