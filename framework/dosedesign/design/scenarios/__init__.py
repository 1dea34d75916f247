"""The scenarios that stand for all that may be true, and whether they are enough for a design."""
