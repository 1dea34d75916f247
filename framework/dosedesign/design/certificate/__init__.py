"""The one step after every solver: tidy, check, value and certify a design."""
