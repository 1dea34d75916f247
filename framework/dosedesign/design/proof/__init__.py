"""The equivalence theorem in ball arithmetic. Read `theorem.py` first."""
