"""The problem's keys, and the scenarios that follow from them."""
