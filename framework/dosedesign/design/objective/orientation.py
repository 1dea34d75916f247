"""Turning the whitened basis so that the quantities of interest are its last coordinates."""

import numpy as np

from dosedesign.base.arrays import Array, invert_lower, transposed

_NEARLY_PARALLEL = 1e-5
"""Whitened targets with a smaller pivot would lose more than five digits in doubles."""
_DIGITS = 420
"""Enough for two parameters whose sizes lie at opposite limits."""


def orient(basis: Array, targets: Array) -> tuple[Array, Array]:
    """The rotation of each basis (stack, size, size) for its targets (stack, size, m).

    Also the lower triangles that take the last m coordinates' information to the targets'.
    """
    count = targets.shape[-1]
    white = transposed(basis) @ targets
    lengths = np.sqrt((white * white).sum(axis=1, keepdims=True))
    # QR of the flipped matrix is the QL decomposition.
    rotation, triangle = np.linalg.qr((white / lengths)[:, ::-1, ::-1], mode="complete")
    triangle = triangle[:, :count]
    pivots = np.abs(triangle.diagonal(0, 1, 2)).min(axis=1)
    triangle = triangle * lengths[..., ::-1]
    for index in np.flatnonzero(pivots < _NEARLY_PARALLEL):
        rotation[index], triangle[index] = _exact_qr(basis[index], targets[index])
    return rotation[:, ::-1, ::-1], invert_lower(triangle[:, ::-1, ::-1])


def _exact_qr(basis: Array, targets: Array) -> tuple[Array, Array]:
    """Combinations of parameters in unlike units differ only in digits that doubles drop."""
    import mpmath

    with mpmath.workdps(_DIGITS):
        white = mpmath.matrix(basis.T[::-1].tolist()) * mpmath.matrix(targets[:, ::-1].tolist())
        rotation, triangle = (np.array(each.tolist(), dtype=float) for each in mpmath.qr(white))
    return rotation, triangle[: targets.shape[1]]
