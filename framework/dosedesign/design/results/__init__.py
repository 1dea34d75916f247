"""What `solve`, `compare` and `sweep` return."""
