"""Curves that are written as formulas."""
