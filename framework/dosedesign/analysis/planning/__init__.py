"""`power` and `size`: the multiple contrast test, and the number of patients."""
