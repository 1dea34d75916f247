"""What `fit`, `power`, `size` and `simulate` return."""
