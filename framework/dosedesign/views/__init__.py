"""Showing and saving answers."""
