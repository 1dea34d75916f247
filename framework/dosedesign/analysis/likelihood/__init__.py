"""Maximum likelihood, for many trials at once."""
