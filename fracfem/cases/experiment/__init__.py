"""What an experiment adds to the plain equation: storage, walls under a flow, and upwinding."""
