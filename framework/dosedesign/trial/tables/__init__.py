"""Reading designs and data from tables."""
