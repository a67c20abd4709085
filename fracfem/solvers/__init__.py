"""The equations of one step, solved by Newton's method."""
