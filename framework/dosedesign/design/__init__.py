"""From a problem to a certified allocation."""
