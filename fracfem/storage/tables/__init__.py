"""Tables of measured data: read as people save them, and made into functions."""
