"""From the bytes of a case file to checked values, one table at a time."""
