"""The Cholesky factor and the eigenvalues of a symmetric matrix of balls."""

import itertools

from flint import arb, arb_mat, ctx

from dosedesign.design.proof.refusals import NotProved

_SWEEPS = 12


class Singular(NotProved):
    """A matrix could not be shown to be positive definite."""


def cholesky(matrix: arb_mat) -> arb_mat:
    size = matrix.nrows()
    root = arb_mat(size, size)
    for column, row in itertools.combinations_with_replacement(range(size), 2):
        rest = matrix[row, column] - sum(root[row, k] * root[column, k] for k in range(column))
        if row == column and not rest > 0:
            raise Singular("a matrix could not be shown to be positive definite")
        root[row, column] = rest.sqrt() if row == column else rest / root[column, column]
    return root


def inverse_lower(root: arb_mat) -> arb_mat:
    size = root.nrows()
    inverse = arb_mat(size, size)
    for column, row in itertools.combinations_with_replacement(range(size), 2):
        known = sum(root[row, k] * inverse[k, column] for k in range(column, row))
        inverse[row, column] = (arb(int(row == column)) - known) / root[row, row]
    return inverse


def eigenvalues(matrix: arb_mat) -> list[arb]:
    """In descending order, by Jacobi's rotations of the midpoint.

    Each rotation's balls hold an exactly orthogonal matrix. By Weyl's theorem, what is left off the
    diagonal, and the radii, move no eigenvalue by more than their norm.
    """
    size, pairs = matrix.nrows(), list(itertools.combinations(range(matrix.nrows()), 2))
    middle = arb_mat(
        [[matrix[min(i, j), max(i, j)].mid() for j in range(size)] for i in range(size)]
    )
    doubt = sum((each.abs_upper() for each in (matrix - middle).entries()), arb(0))
    if not doubt.is_finite():
        raise NotProved("the quantities of interest could not be enclosed")
    with ctx.workprec(2 * ctx.prec):
        rows = middle.tolist()
        for _ in range(_SWEEPS):
            least = min(abs(rows[i][i].mid()) for i in range(size)) * 1e-15
            turning = [(i, j) for i, j in pairs if abs(rows[i][j].mid()) > max(least, doubt.mid())]
            for i, j in turning:
                _rotate(rows, i, j)
            if not turning:
                break
    doubt += 2 * sum(rows[i][j].abs_upper() for i, j in pairs)
    doubt += sum(rows[i][i].rad() for i in range(size))
    diagonal = sorted((rows[i][i].mid() for i in range(size)), reverse=True)
    return [each + arb(0, doubt.upper()) for each in diagonal]


def _rotate(rows: list[list[arb]], i: int, j: int) -> None:
    if rows[i][j].mid().is_zero():
        return
    half = ((rows[j][j].mid() - rows[i][i].mid()) / (2 * rows[i][j].mid())).mid()
    tangent = ((-1 if half < 0 else 1) / (abs(half) + (half * half + 1).sqrt())).mid()
    cosine = (tangent * tangent + 1).rsqrt()
    sine = tangent * cosine
    for row in rows:
        row[i], row[j] = cosine * row[i] - sine * row[j], sine * row[i] + cosine * row[j]
    pairs = list(zip(rows[i], rows[j], strict=True))
    rows[i] = [cosine * x - sine * y for x, y in pairs]
    rows[j] = [sine * x + cosine * y for x, y in pairs]
