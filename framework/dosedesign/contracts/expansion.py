"""A criterion near one information matrix: its value, slope and curvature."""

from typing import Protocol, runtime_checkable

from dosedesign.base.arrays import Array


@runtime_checkable
class Expansion(Protocol):
    """log φ around a stack of matrices C = root root', in the coordinates root (I + Δ) root'.

    In these coordinates nothing depends on the parameters' units, and the slope has trace 1.
    """

    @property
    def log_value(self) -> Array:
        """log φ(C), shaped (...)."""
        raise NotImplementedError

    @property
    def slope(self) -> Array:
        """The gradient in Δ, shaped (..., m, m)."""
        raise NotImplementedError

    def curvature(self, directions: Array) -> Array:
        """The Hessian along directions Δ shaped (scenarios, j, m, m), as (scenarios, j, j)."""
        raise NotImplementedError

    @property
    def majorant(self) -> Array:
        """P with φ(root X root') <= exp(log_value) tr(P X) for all X. Certificates rest on it.

        It is the slope, unless that is smoothed or inexact.
        """
        return self.slope
