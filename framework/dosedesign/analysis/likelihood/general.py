"""Outcomes of any law, by its density and its information."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import cast

import numpy as np

from dosedesign.analysis.likelihood.sample import (
    Sample,
    distinct_rows,
    followed_throughout,
    group_sums,
)
from dosedesign.analysis.likelihood.terms import LikelihoodTerm, Local
from dosedesign.base.arrays import Array, Indices, transposed
from dosedesign.base.errors import DoseDesignError, InputError, PluginError, locate
from dosedesign.base.numerics.cells import STEP, matches, nuisance_room, room
from dosedesign.base.numerics.differences import FOURTH_ORDER, central
from dosedesign.contracts.laws import Family, JointLaw, Law

_NOISE = 1e-6
"""Of second differences, relative to the largest."""
_SHORT_STEP = 3e-5
"""Relative to a nuisance parameter's room. A central difference then has about ten digits."""


class General(LikelihoodTerm):
    """A patient whose values are partly missing or censored informs by the square of the score.

    That is enough to climb by. The standard errors of a time to an event come from the observed
    information, which does not ask how the censoring came about.
    """

    def __init__(
        self,
        sample: Sample,
        outcomes: Sequence[str],
        groups: slice,
        law: Law,
        nuisance: Mapping[str, str],
    ) -> None:
        """`nuisance` has the law's key for each estimated label."""
        self.columns, self.groups = [*outcomes, *nuisance], groups
        values = np.stack([sample.values[name] for name in outcomes], axis=2)
        self._timed = isinstance(law, Family) and law.censorable
        if isinstance(law, Family) and law.censorable:
            law = followed_throughout(law, values)
        self._law, self._keys, self._size = law, list(nuisance.values()), len(outcomes)
        families = list(law.families.values()) if isinstance(law, JointLaw) else [law]
        self._exposed = [
            (index, cast(Family, families[index]), sample.exposures[name][groups])
            for index, name in enumerate(outcomes)
            if name in sample.exposures
        ]
        rows = sample.rows_of(groups) & ~np.isnan(values).all(axis=(0, 2))
        values, self._group = values[:, rows], sample.group[rows] - groups.start
        self._counts = np.broadcast_to(sample.counts[rows], values.shape[:2])
        self._values = self._pooled(values)
        flat = self._values.reshape(-1, self._size)
        whole: Array = np.asarray(~np.isnan(flat).any(axis=1))
        if law.discrete:
            whole = matches(law.cell_values, flat).sum(axis=0) == 1
        elif self._timed and (flat < 0).any():
            whole[:] = False
        self._whole: Array = whole.reshape(self._values.shape[:2])
        self._ranges = np.array(law.curve_ranges()).T[..., None]

    def _pooled(self, values: Array) -> Array:
        """Equal rows become one, if that leaves fewer."""
        trials, rows, size = values.shape
        flat, group = values.reshape(-1, size), np.tile(self._group, trials)
        first, index = distinct_rows([group, *flat.T])
        if len(first) > rows:
            return values
        index += np.repeat(np.arange(trials) * len(first), rows)
        counts = np.bincount(index, self._counts.ravel(), trials * len(first))
        self._counts, self._group = counts.reshape(trials, -1), group[first]
        return np.broadcast_to(flat[first], (trials, len(first), size))

    def at_the_maximum(self, means: Array, trials: Indices) -> Local:
        return self(means, trials, observed=self._timed)

    def __call__(self, means: Array, trials: Indices, *, observed: bool = False) -> Local:
        if not self._exposed:
            return self._local(means, trials, observed=observed)
        means, slopes = means.copy(), np.ones(means.shape)
        for index, family, times in self._exposed:
            rates = means[:, index].copy()
            means[:, index] = family.curve(times * family.mean(rates))
            slopes[:, index] = times * np.exp(
                family.log_slope(rates) - family.log_slope(means[:, index])
            )
        local = self._local(means, trials, observed=observed)
        return local._replace(root=local.root * np.nan_to_num(slopes)[:, None])

    def _local(self, means: Array, trials: Indices, *, observed: bool) -> Local:
        points, columns, groups = means.shape
        log_likelihood, score = np.full(points, -np.inf), np.zeros(means.shape)
        information = np.zeros((points, columns, columns, groups))
        curves = means[:, : self._size]
        valid = ((curves >= self._ranges[0]) & (curves <= self._ranges[1])).all(axis=(1, 2))
        indices = np.flatnonzero(valid & np.isfinite(curves).all(axis=(1, 2)))
        # A law takes one number for each nuisance parameter, so those go point by point.
        for own in indices[:, None] if self._keys or not len(indices) else [indices]:
            nuisance = dict(zip(self._keys, means[own[0], self._size :, 0].tolist(), strict=True))
            try:
                law = self._law.varied(nuisance) if nuisance else self._law
                log_likelihood[own], information[own], score[own] = self._at(
                    law, curves[own], trials[own]
                )
                if observed:
                    information[own] = self._observed(law, curves[own], trials[own])
            except InputError:
                continue
            except (DoseDesignError, MemoryError):
                raise
            except Exception as error:
                raise PluginError(f"'{self._law.name}' raised {locate(error)}") from error
        return Local.of(log_likelihood, information, score)

    def _at(self, law: Law, curves: Array, trials: Indices) -> tuple[Array, Array, Array]:
        points, size, groups = curves.shape
        values, counts = self._values[trials].reshape(-1, size), self._counts[trials]

        def counted(terms: Array, counts: Array) -> Array:
            terms = terms.reshape(*terms.shape[:-1], *counts.shape)
            return np.where(counts > 0, terms * counts, 0)

        at_rows = [curves[:, index, self._group].ravel() for index in range(size)]
        densities, scores = _densities_and_scores(law, values, at_rows, self._keys)
        log_likelihood = counted(densities, counts).sum(axis=1)
        root = law.information_root([curves[:, index].ravel() for index in range(size)], self._keys)
        whole = counts * self._whole[trials]
        each = np.einsum("rin,rjn->ijn", root, root) * np.ones(points * groups)
        information = counted(each, group_sums(whole, self._group, groups))
        if not self._whole.all():
            squares = counted(scores[:, None] * scores, counts - whole)
            information += group_sums(squares, self._group, groups)
        score = group_sums(counted(scores, counts), self._group, groups)
        # A mean on the edge of its range that no parameter moves is as good as known.
        fixed = np.isinf(information)
        information[fixed], score[np.einsum("iibg->ibg", fixed)] = 0, 0
        return log_likelihood, np.moveaxis(information, 2, 0), np.moveaxis(score, 1, 0)

    def _observed(self, law: Law, curves: Array, trials: Indices) -> Array:
        """Minus each group's Hessian. Where that is not concave, the squares of the scores."""
        values, counts = self._values[trials].reshape(-1, 1), self._counts[trials]

        def scores(law: Law, curves: Sequence[Array]) -> Array:
            return _densities_and_scores(law, values, curves, self._keys)[1]

        def by_group(terms: Array) -> Array:
            terms = np.where(counts > 0, terms.reshape(*terms.shape[:2], *counts.shape) * counts, 0)
            return np.nan_to_num(
                group_sums(terms, self._group, curves.shape[2]).transpose(2, 3, 0, 1)
            )

        at_rows = [curves[:, 0, self._group].ravel()]
        sizes, axes = np.linalg.eigh(
            by_group(-np.array(law.derivatives(scores, at_rows, self._keys)))
        )
        information = (axes * np.maximum(sizes, 0)[..., None, :]) @ transposed(axes)
        concave = sizes.min(axis=(1, 2)) > -_NOISE * sizes.max(axis=(1, 2))
        if not concave.all():
            own = scores(law, at_rows)
            information[~concave] = by_group(own[:, None] * own)[~concave]
        return np.moveaxis(information, 1, 3)


def _densities_and_scores(
    law: Law, values: Array, curves: Sequence[Array], keys: Sequence[str]
) -> tuple[Array, Array]:
    """Each row's log density, and its derivatives (coordinates, rows) by differences.

    A call of the law costs far more than a row does, so one call takes all steps of the curves.
    """
    count, ranges = len(curves), law.curve_ranges()
    steps = [STEP * room(curves[i], ranges[i], law.curve_scale(i)) for i in range(count)]
    moves = np.vstack([np.zeros(count), np.kron(np.eye(count), np.array([*FOURTH_ORDER])[:, None])])
    moved = [(curves[i] + moves[:, i, None] * steps[i]).ravel() for i in range(count)]
    densities = law.log_density(np.tile(values, (len(moves), 1)), moved).reshape(len(moves), -1)
    changes = np.array([*FOURTH_ORDER.values()]) @ densities[1:].reshape(
        count, len(FOURTH_ORDER), -1
    )
    scores = [change / step for change, step in zip(changes, steps, strict=True)]

    def varied(key: str, change: float) -> Array:
        return law.varied({key: law.parameters()[key].value + change}).log_density(values, curves)

    for key in keys:
        step = _SHORT_STEP * float(nuisance_room(*law.parameters()[key]))
        scores.append(central(partial(varied, key), step))
    return densities[0], np.array(scores)
