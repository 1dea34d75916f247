"""What the user states or has observed: the problem, and the data."""
