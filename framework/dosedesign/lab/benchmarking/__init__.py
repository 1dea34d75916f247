"""`bench` and `report`: suites, timed runs, and the store of their results."""
