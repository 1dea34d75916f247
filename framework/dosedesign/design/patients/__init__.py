"""From a design in shares to whole patients."""
