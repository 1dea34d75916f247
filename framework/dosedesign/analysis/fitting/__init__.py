"""`fit`: from a trial's data to a problem with the estimates."""
