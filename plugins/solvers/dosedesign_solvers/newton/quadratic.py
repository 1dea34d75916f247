"""A small concave quadratic program, by the primal active-set method."""

import numpy as np

from dosedesign.plugin import Array

_DAMPING = 1e-13
"""Added to the unit diagonal, so that flat directions have a finite step."""
_LEAST_STIFFNESS = 1e-10
"""Of a share, for its scale. An arm that tells nothing has none."""
_NO_PULL = 1e-13
"""A multiplier below this is rounding error, and frees no variable."""


def best_step(
    gradient: Array, negative_hessian: Array, shares: int, lower: list[float], upper: list[float]
) -> Array:
    """Maximize g'p - p'Bp/2 within bounds around 0, with the first `shares` entries summing to 0.

    The problem is tiny, so the bookkeeping is faster in lists than in arrays.
    """
    size = len(gradient)
    diagonal = np.abs(negative_hessian.diagonal()) + 1e-300
    diagonal[:shares] += _LEAST_STIFFNESS
    scale = diagonal**-0.5
    scales = scale.tolist()
    # The system of Karush, Kuhn and Tucker in scaled variables. Its last row is the sum of shares.
    system, force = np.zeros((size + 1, size + 1)), np.zeros(size + 1)
    system[:size, :size] = negative_hessian * scale * scale[:, None]
    system.ravel()[: -1 : size + 2] += _DAMPING
    system[size, :shares] = system[:shares, size] = scale[:shares] / max(scales[:shares])
    force[:size] = gradient * scale
    step = [0.0] * size
    movable = [i for i in range(size) if lower[i] < upper[i]]
    free = [i for i in movable if lower[i] < 0 < upper[i]]
    if movable and movable[0] < shares and (not free or free[0] >= shares):
        free.insert(0, movable[0])  # Something must carry the constraint.
    for _ in range(4 * size):
        free_shares = [i for i in free if i < shares]
        chosen = [*free, size] if free_shares else free
        columns = system.take(chosen, axis=1)
        move = np.linalg.solve(columns.take(chosen, axis=0), force.take(chosen))
        changes = {i: change * scales[i] for i, change in zip(free, move.tolist(), strict=False)}
        if len(free_shares) == 1:
            del changes[free_shares[0]]  # It has none to trade with, so its change is rounding.
        fraction, blocker = 1.0, None
        for i, change in changes.items():
            bound = upper[i] if change > 0 else lower[i]
            if abs(change) * fraction > abs(bound - step[i]):
                fraction, blocker = abs((bound - step[i]) / change), (i, bound)
        for i, change in changes.items():
            step[i] += fraction * change
        force -= columns @ (fraction * move)
        if blocker is not None:
            step[blocker[0]] = blocker[1]
            free.remove(blocker[0])
            continue
        pulls = force.tolist()
        held = [
            (pulls[i] if step[i] <= lower[i] else -pulls[i], i) for i in movable if i not in free
        ]
        inward = [(pull, i) for pull, i in held if pull > _NO_PULL * scales[i]]
        if not inward:
            break
        free.append(max(inward)[1])
    return np.array(step)
