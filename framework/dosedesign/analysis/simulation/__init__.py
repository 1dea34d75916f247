"""`simulate`: drawing trials and analysing them."""
