"""The residual and the Jacobian of one step, and the terms that they are made of."""
