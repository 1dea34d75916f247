"""Normal outcomes and the latent variables of binary ones, all jointly normal.

Given the normal outcomes' standardized residuals e, the binary ones are a probit model with the
thresholds (z + c'e) / s. The information is the normal outcomes' own, and the mean over e of that
model's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dosedesign.plugin import Array, Family, JointLaw
from dosedesign_models import probit
from dosedesign_models.families import Binary, Normal

_REACH = 8.5
"""Standard deviations of e over which the mean is taken."""
_SPACING = 0.65
"""Of the trapezoidal rule, relative to the integrand's width. Its error is then under 1e-10."""
_MOST_NODES = {1: 4001, 2: 161}
_AT_ONCE = 50_000
_DEEPEST = -700.0
"""The log of a probability that is 0 for every purpose."""


class Conditional(NamedTuple):
    """The law of the latent variables given the normal ones."""

    regression: Array
    """c, shaped (binary, normal)."""
    spread: Array
    correlation: Array
    """One number, which is 0 unless there are two."""

    @classmethod
    def of(cls, matrix: Array, normal: int) -> "Conditional":
        regression = np.linalg.solve(matrix[:normal, :normal], matrix[:normal, normal:]).T
        rest = matrix[normal:, normal:] - regression @ matrix[:normal, normal:]
        spread = np.sqrt(rest.diagonal())
        return cls(
            regression, spread, np.asarray(rest[0, 1] / spread.prod() if len(rest) == 2 else 0.0)
        )


@dataclass(frozen=True, kw_only=True)
class LatentNormal(JointLaw):
    """A binary outcome is 1 when its latent variable is high; those have the `correlation`."""

    name = "latent-normal"
    takes = "any normal outcomes and up to two binary ones"
    correlated = True

    def outcomes(self, families: Mapping[str, Family]) -> Sequence[str]:
        normal, binary = (
            [n for n, f in families.items() if isinstance(f, kind)] for kind in (Normal, Binary)
        )
        return normal + binary if len(binary) <= 2 else ()

    @property
    def orthogonal(self) -> bool:
        return not self._binary and all(family.orthogonal for family in self._normal)

    def information_root(self, curves: Sequence[Array], estimated: Sequence[str]) -> Array:
        """First in standard coordinates: means in sds, thresholds, log sds and correlations."""
        normal, count, shape = len(self._normal), len(curves), curves[0].shape
        thresholds, slopes = self._thresholds(curves[normal:])
        if not normal:
            root = probit.information_root(thresholds, self.correlation[0][1])
        elif thresholds:
            root = self._mixed_root(np.reshape(thresholds, (len(thresholds), -1))).reshape(
                *self._normal_information.shape, *shape
            )
        else:
            rows = normal if self.orthogonal and not estimated else None
            root = (
                np.linalg.cholesky(self._normal_information)
                .T[:rows]
                .reshape(-1, len(self._normal_information), *[1] * len(shape))
            )
        columns = []
        for index, family in enumerate(self._normal):
            of_mean, of_log_sd = family.slopes(curves[index])
            columns.append(root[:, index] * of_mean + root[:, count + index] * of_log_sd)
        columns += [root[:, normal + index] * slope for index, slope in enumerate(slopes)]
        nuisance = self.parameters() if estimated else {}
        for label in estimated:
            index = list(nuisance).index(label)
            columns.append(
                root[:, count + index] / (nuisance[label].value if index < normal else 1)
            )
        return np.stack(np.broadcast_arrays(*columns), axis=1)

    def log_density(self, values: Array, curves: Sequence[Array]) -> Array:
        normal, logs = len(self._normal), np.zeros(len(values))
        spreads = np.reshape(
            [f.spread(c) for f, c in zip(self._normal, curves, strict=False)], (-1, len(values))
        )
        means = np.reshape(
            [f.mean(c) for f, c in zip(self._normal, curves, strict=False)], spreads.shape
        )
        scores = np.vstack(
            [(values.T[:normal] - means) / spreads, *self._thresholds(curves[normal:])[0]]
        )
        patterns = ~np.isnan(values) @ 2 ** np.arange(len(curves))
        for pattern in set(patterns.tolist()):
            rows = np.flatnonzero(patterns == pattern)
            seen = np.flatnonzero(~np.isnan(values[rows[0]]))
            own, matrix = int((seen < normal).sum()), np.array(self.correlation)[np.ix_(seen, seen)]
            residuals = scores[np.ix_(seen[:own], rows)]
            root = np.linalg.cholesky(matrix[:own, :own])
            logs[rows] -= (np.linalg.solve(root, residuals) ** 2 + math.log(2 * math.pi)).sum(
                axis=0
            ) / 2
            logs[rows] -= np.log(root.diagonal()[:, None] * spreads[np.ix_(seen[:own], rows)]).sum(
                axis=0
            )
            if own < len(seen):
                given = Conditional.of(matrix, own)
                shifted = (
                    scores[np.ix_(seen[own:], rows)] + given.regression @ residuals
                ) / given.spread[:, None]
                cells = values[np.ix_(rows, seen[own:])] @ 2 ** np.arange(len(shifted))[::-1]
                table = probit.cell_probabilities(list(shifted), float(given.correlation))
                logs[rows] += np.log(table[cells.astype(int), np.arange(len(rows))])
        return logs

    def draw(self, random: "np.random.Generator", curves: Sequence[Array]) -> Array:
        normal = len(self._normal)
        latent = np.linalg.cholesky(self.correlation) @ random.standard_normal(
            (len(curves), len(curves[0]))
        )
        measured = [
            f.mean(c) + f.spread(c) * e
            for f, c, e in zip(self._normal, curves, latent, strict=False)
        ]
        events = [
            e > -z
            for z, e in zip(self._thresholds(curves[normal:])[0], latent[normal:], strict=True)
        ]
        return np.array(measured + events, dtype=float).T

    @cached_property
    def _normal(self) -> list[Normal]:
        return [family for family in self.families.values() if isinstance(family, Normal)]

    @cached_property
    def _binary(self) -> list[Family]:
        return list(self.families.values())[len(self._normal) :]

    def _thresholds(self, curves: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """The normal quantile z of each probability, from its smaller tail, and its slope."""
        from scipy.special import ndtri_exp

        thresholds, slopes = [], []
        for family, curve in zip(self._binary, curves, strict=True):
            low, high = family.log_mean(curve), family.log_complement(curve)
            tail = np.minimum(low, high)
            z = np.copysign(ndtri_exp(np.maximum(tail, _DEEPEST)), low - high)
            slope = np.exp(family.log_slope(curve) + (z * z + math.log(2 * math.pi)) / 2)
            thresholds.append(z)
            slopes.append(np.where(tail < _DEEPEST, 0, slope))
        return thresholds, slopes

    @cached_property
    def _changes(self) -> Array:
        """Of the correlation matrix, for each correlation."""
        changes = np.zeros((len(self.pairs), len(self.families), len(self.families)))
        for change, (i, j) in zip(changes, self.pairs.values(), strict=True):
            change[i, j] = change[j, i] = 1
        return changes

    @cached_property
    def _normal_information(self) -> Array:
        """In the standard coordinates. For the covariance V it is tr(V^-1 dV V^-1 dV) / 2."""
        normal, count = len(self._normal), len(self.families)
        matrix = np.array(self.correlation)[:normal, :normal]
        scalings = np.eye(normal)[:, :, None] * matrix
        changes = np.concatenate(
            [scalings + scalings.swapaxes(1, 2), self._changes[:, :normal, :normal]]
        )
        pulled = np.linalg.inv(matrix) @ changes
        information = np.zeros((count + len(changes),) * 2)
        information[:normal, :normal] = np.linalg.inv(matrix)
        information[count:, count:] = np.einsum("aij,bji->ab", pulled, pulled) / 2
        return information

    @cached_property
    def _conditional(self) -> Conditional:
        return Conditional.of(np.array(self.correlation), len(self._normal))

    @cached_property
    def _residuals(self) -> tuple[Array, Array, Array]:
        """Nodes and weights for the part of e that thresholds see, and the rest's covariance."""
        given, normal = self._conditional, len(self._normal)
        root = np.linalg.cholesky(np.array(self.correlation)[:normal, :normal])
        _, sizes, axes = np.linalg.svd(given.regression @ root)
        rank = max(1, int((sizes > 1e-12).sum()))
        width = given.spread.min() * math.sqrt(1 - float(given.correlation) ** 2)
        line = np.linspace(
            -_REACH, _REACH, min(_MOST_NODES[rank], math.ceil(2 * _REACH / (_SPACING * width)) + 1)
        )
        points = np.reshape(np.meshgrid(*[line] * rank), (rank, -1))
        points = points[:, (points**2).sum(axis=0) <= _REACH**2]
        weights, rest = np.exp(-(points**2).sum(axis=0) / 2), root @ axes[rank:].T
        return root @ axes[:rank].T @ points, weights / weights.sum(), rest @ rest.T

    @cached_property
    def _jacobians(self) -> tuple[Array, Array]:
        """Of the probit's coordinates in the standard ones, as affine functions of e and of z.

        Shaped (probit, standard, 1 + normal) and (probit, standard). The outcomes stay fixed.
        """
        given, normal, count = self._conditional, len(self._normal), len(self.families)
        binary, loadings = count - normal, given.regression / given.spread[:, None]
        in_e = np.zeros((2 * binary - 1, len(self._normal_information), 1 + normal))
        in_z = np.zeros(in_e.shape[:2])
        in_e[:binary, :normal, 0] = -loadings
        in_e[:binary, normal:count, 0] = np.diag(1 / given.spread)
        in_e[:binary, count : count + normal, 1:] = -loadings[:, None] * np.eye(normal)
        for column, change in enumerate(self._changes, start=count + normal):
            moved = Conditional.of(
                np.array(self.correlation) + 1e-30j * change, normal
            )  # A complex step.
            in_e[:binary, column, 1:] = 1e30 * (moved.regression / moved.spread[:, None]).imag
            in_e[binary:, column, 0] = 1e30 * moved.correlation.imag
            in_z[:binary, column] = 1e30 * (1 / moved.spread).imag
        return in_e, in_z

    def _mixed_root(self, thresholds: Array) -> Array:
        """For thresholds (binary, doses): upper triangles, shaped (standard, standard, doses)."""
        (nodes, weights, rest), (in_e, in_z) = self._residuals, self._jacobians
        count = 1 + thresholds.size * len(weights) // _AT_ONCE
        if count > 1 and thresholds.shape[1] > 1:
            parts = np.array_split(thresholds, min(count, thresholds.shape[1]), axis=1)
            return np.concatenate([self._mixed_root(part) for part in parts], axis=2)
        given, binary = self._conditional, len(thresholds)
        shifted = (thresholds[..., None] + (given.regression @ nodes)[:, None]) / given.spread[
            :, None, None
        ]
        root = probit.information_root(list(shifted), float(given.correlation))
        regressors = np.vstack([np.ones(len(weights)), nodes])
        squares = regressors.T[:, :, None] * regressors.T[:, None]
        squares[:, 1:, 1:] += rest
        products = np.einsum("rjdn,rkdn->djkn", root, root) * weights
        moments = np.tensordot(products, squares, 1)
        jacobians = np.repeat(in_e[None], thresholds.shape[1], axis=0)
        jacobians[:, :binary, :, 0] += thresholds.T[..., None] * in_z[:binary]
        pulled = np.einsum("djax,djkxy->dkay", jacobians, moments)
        information = self._normal_information + np.einsum("dkay,dkby->dab", pulled, jacobians)
        # Where an event is all but impossible, its coordinates are tiny beside the others.
        scale = np.sqrt(information.diagonal(0, 1, 2) + 1e-300)[:, None]
        unit = information / scale / scale.swapaxes(1, 2) + 1e-13 * np.eye(information.shape[-1])
        return np.moveaxis(np.linalg.cholesky(unit).swapaxes(1, 2) * scale, 0, 2)
