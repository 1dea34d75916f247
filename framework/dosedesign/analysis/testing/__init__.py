"""The multiple contrast test, and the estimates of the arms that it is applied to."""
