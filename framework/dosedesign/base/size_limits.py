"""Limits on the size of input: far above real use, and checked before memory is taken."""

from dosedesign.base.errors import InputError

PROBLEM_BYTES = 4_000_000
TABLE_BYTES = 50_000_000
TABLE_CELLS = 10_000_000
FORMULA_LENGTH = 2_000
FORMULA_NESTING = 40
OUTCOMES = 30
PARAMETERS = 150
GRID_SIZE = 2_000_000
SCENARIOS = 10_000
NODES = 100
"""Quadrature nodes that a problem may ask for, for each prior."""
PATIENTS = 1_000_000
TRIALS = 100_000
MAGNITUDE = 1e100
"""Largest absolute value of a dose, parameter or standard deviation: squares must not overflow."""
SQUARABLE = 1e150
"""Largest absolute value of a mean or a derivative."""
FACTOR_ENTRIES = 200_000_000
"""Scenarios x doses x outcomes x parameters held at once: 1.6 GB."""


def enforce(count: float, limit: int, what: str, key: str = "") -> None:
    if count > limit:
        raise InputError(f"{count:,.0f} {what} are more than the limit of {limit:,}", key)
