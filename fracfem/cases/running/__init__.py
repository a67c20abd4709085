"""The parts of a run: what it measures and writes, and how it stops and goes on."""
