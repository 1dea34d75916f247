"""What a trial's data will show: fits, the test, its power, and simulated trials."""
