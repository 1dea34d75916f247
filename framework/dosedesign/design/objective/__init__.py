"""The problem as numbers: all that a solver or the certificate sees."""
