"""A bound on a design's efficiency that is a theorem, rounding errors included.

The value is a product over *entries*, one for each part of the criterion in each scenario:
Φ = Π φ(M)^w, with weights w that sum to 1. For any matrices N = root root',

    φ(M) <= tr(M N) / polar(N)                       by the definition of the polar function,
    Φ    <= Σ tr(M N) · Π (w / polar(N))^w           as a geometric mean is at most the arithmetic.

The sum is a design's mean of the sensitivity s(x) = Σ tr(I(x) N), beside the enrolled patients'
part. Bisection bounds s on all doses. So the roots and prices may be anything: poor ones give a
weak bound, and never a false one.
"""

import bisect
import itertools
import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

from flint import arb, arb_mat, ctx

from dosedesign.contracts.design import Design
from dosedesign.contracts.registry import find_criterion
from dosedesign.design.proof.aims import aim_of
from dosedesign.design.proof.enclosures import ORDER, Functions
from dosedesign.design.proof.expressions import ZERO, Node, from_steps, node, total
from dosedesign.design.proof.intervals import Interval, around
from dosedesign.design.proof.matrices import Singular, cholesky, inverse_lower
from dosedesign.design.proof.refusals import Budget, NotProved
from dosedesign.design.proof.searches import Highest, Piece, halves, highest
from dosedesign.design.proof.trial import Trial, combined
from dosedesign.trial.formulas.formula import parse_formula
from dosedesign.trial.problem.problem import Problem

_BITS = 320
"""Enough for parameters whose variances lie 1e80 apart."""
_MOST_ARMS = 5000
"""With several factors, each is enclosed by itself."""
_LOCK = threading.Lock()

Matrix = Sequence[Sequence[float]]
Key = TypeVar("Key")


class Claim(NamedTuple):
    roots: Mapping[tuple[int, int], tuple[Matrix, Matrix]]
    """By the places of the scenario and of the criterion's part: two factors of the root of N."""
    prices: Sequence[float]
    """For each limit on an average: above 0 for its maximum, and below 0 for its minimum."""


@contextmanager
def ball_arithmetic() -> Iterator[None]:
    """The library's settings are global."""
    with _LOCK, ctx.workprec(_BITS):
        cap, ctx.cap = ctx.cap, ORDER + 1
        try:
            yield
        finally:
            ctx.cap = cap


def require_listed_average(problem: Problem) -> None:
    if problem.uncertainty.priors:
        raise NotProved("a prior is not covered; list its scenarios")
    if problem.uncertainty.combine != "average":
        raise NotProved("a worst case is not covered")
    arms = problem.doses.listed
    if problem.doses.region and (arms is None or len(arms) > _MOST_ARMS):
        raise NotProved(
            f"several factors are covered only on levels, with up to {_MOST_ARMS:,} arms"
        )


class Prover:
    """Make and use it within `ball_arithmetic`. Entries without a root are no part of the value."""

    def __init__(self, problem: Problem, claim: Claim, budget: Budget) -> None:
        require_listed_average(problem)
        self._problem, self._prices, self._budget = problem, claim.prices, budget
        self._trials = [Trial(scenario, budget) for scenario in problem.scenarios]
        parts = find_criterion(problem.criterion).components()
        self._aims = {(s, c): aim_of(self._trials[s], parts[c][1]) for s, c in claim.roots}
        self._roots = {key: arb_mat(a) * arb_mat(b) for key, (a, b) in claim.roots.items()}
        scenarios = _shares({s: self._trials[s].scenario.weight for s, _ in self._aims})
        self._weights = {
            (s, c): share * within
            for s, share in scenarios.items()
            for c, within in _shares({c: parts[c][0] for t, c in self._aims if t == s}).items()
        }
        allocation = problem.allocation
        enrolled = [group for group in allocation.enrolled if group.patients]
        new = allocation.patients if enrolled and allocation.patients else 1
        everyone = arb(new + sum(group.patients for group in enrolled))
        self._new_part = new / everyone
        self._enrolled: list[tuple[float | str, arb]] = [
            (group.key, group.patients / everyone) for group in enrolled
        ]

    def value(self, design: Design) -> tuple[float, float]:
        """Below and above the design's value; 0 and infinity unless it is shown to be regular."""
        names: list[float | str] = [*design.doses, "control"]
        shares = _shares(dict(zip(names, design.shares.tolist(), strict=False)))
        arms = [(arm, self._new_part * share) for arm, share in shares.items() if share > 0]
        log_value = arb(0)
        try:
            spreads = {
                s: inverse_lower(cholesky(self._information(s, arms + self._enrolled))).transpose()
                for s in {s for s, _ in self._aims}
            }
            for key, aim in self._aims.items():
                log_value += self._weights[key] * aim.value(spreads[key[0]]).log()
        except Singular:
            return 0.0, math.inf
        least, most = around(log_value.exp()).floats
        return max(0.0, least), most

    def upper_bound(self, near: Design, slack: float) -> Highest:
        """No allowed design has a value above `at_most`. These roots cannot show `at_least`.

        The search starts from the doses of `near`, and goes on until the two are `slack` apart.
        """
        log_factor = arb(0)
        for key, aim in self._aims.items():
            log_factor += (
                self._weights[key] * (self._weights[key] / aim.polar(self._roots[key])).log()
            )
        old = sum((part * self._trace(arm) for arm, part in self._enrolled), arb(0))
        means = self._greatest_mean(near, slack)
        least, most = (around((old + mean) * log_factor.exp()).floats for mean in means)
        return Highest(least[0], most[1])

    def _greatest_mean(self, near: Design, slack: float) -> tuple[arb, arb]:
        """Of the sensitivity, over all shares within their limits."""
        problem = self._problem
        levels = self._problem.doses.levels
        region = self._problem.doses.region
        limits = {limit.key: (limit.min, limit.max) for limit in problem.allocation.limits}
        if problem.control is not None:
            limits.setdefault("control", (0, 1))
        charge = Functions([self._charge(on_control=False)], self._budget)

        def alone(arm: float | str) -> Interval:
            if isinstance(arm, str):
                [owed] = Functions([self._charge(on_control=True)], self._budget).over(
                    around(arb(0))
                )
            else:
                own = Functions([self._charge(arm=arm)], self._budget) if region else charge
                [owed] = own.over(around(arb(arm)))
            return around(self._new_part * self._trace(arm) - owed.ball)

        def split(piece: Piece) -> list[Piece]:
            if levels is None:
                return halves(piece)
            first, last = (bisect.bisect_left(levels, end) for end in piece)
            middle = (first + last) // 2
            both = (piece[0], levels[middle]), (levels[min(middle + 1, last)], piece[1])
            return list(both) if first < last else []

        pieces = [] if region else [(problem.doses.low, problem.doses.high)]
        if levels is not None:
            runs = (
                list(r) for held, r in itertools.groupby(levels, limits.__contains__) if not held
            )
            pieces = [(run[0], run[-1]) for run in runs]
        free = Highest(-math.inf, -math.inf)
        if region:
            ends = [alone(arm).floats for arm in region.listed_keys.tolist() if arm not in limits]
            free = Highest(*map(max, zip(free, *ends, strict=True))) if ends else free
        if pieces:
            own = (alone(d).floats[0] for d in near.doses if levels is None or d not in limits)
            terms = [*self._sensitivity(), -self._charge(on_control=False)]
            net = [Functions([each], self._budget) for each in terms if each is not ZERO]
            free = highest(
                net or [charge], pieces, split, alone, max(own, default=-math.inf), slack
            )
        heights = {arm: alone(arm).floats for arm in limits}
        least, most = (
            _filled(free[side], [(heights[arm][side], *limits[arm]) for arm in limits])
            for side in (0, 1)
        )
        return least, most

    def _sensitivity(self) -> Iterator[Node]:
        """Its terms on a dose: one for each scenario's independent outcomes."""
        for s in sorted({s for s, _ in self._roots}):
            roots = (root for (own, _), root in self._roots.items() if own == s)
            factors = [column for root in roots for column in root.transpose().tolist()]
            for rows in self._trials[s].blocks:
                columns = list(zip(*rows, strict=True))
                turned = (each for own in factors for each in combined(own, columns))
                yield total(each**2 for each in turned if each is not ZERO) * node(self._new_part)

    def _charge(self, *, on_control: bool = False, arm: float | None = None) -> Node:
        """Its mean is at most 0 for every design that keeps the limits on averages."""
        weights = _shares(dict(enumerate(trial.scenario.weight for trial in self._trials)))
        charges = []
        for limit, price in zip(self._problem.allocation.averages, self._prices, strict=True):
            if not price or (bound := limit.max if price > 0 else limit.min) is None:
                continue
            for trial, weight in zip(self._trials, weights.values(), strict=True):
                trial = trial if arm is None else trial.on(arm)
                names = trial.control_means if on_control else trial.means
                dose = (
                    dict.fromkeys(trial.dose, ZERO)
                    if on_control and trial.scenario.region
                    else trial.dose
                )
                own = names.get(limit.of) or from_steps(
                    parse_formula(limit.of, list(names), trial.scenario.factors).steps,
                    {**names, **dose},
                )
                charges.append((own - bound) * (weight * price))
        return total(charges)

    def _information(self, s: int, arms: Sequence[tuple[float | str, arb]]) -> arb_mat:
        first, *others = (self._trials[s].information(arm) * part for arm, part in arms)
        return sum(others, first)

    def _trace(self, arm: float | str) -> arb:
        """Σ tr(I N) for one patient."""
        informations = {s: self._trials[s].information(arm) for s in {s for s, _ in self._roots}}
        products = (r.transpose() * informations[s] * r for (s, _), r in self._roots.items())
        return sum((each.trace() for each in products), arb(0))


def _shares(weights: Mapping[Key, float]) -> dict[Key, arb]:
    whole = sum(map(arb, weights.values()), arb(0))
    return {key: weight / whole for key, weight in weights.items()}


def _filled(free: float, limited: Sequence[tuple[float, float, float]]) -> arb:
    """At least the mean height of any shares, with (height, least, most) for arms with limits.

    For any level that no free arm is above, a share gains or loses its height over that level.
    """
    levels = [free, *(height for height, _, _ in limited if height > free)]
    bounds = [
        level + sum((arb(h) - level) * (most if h > level else least) for h, least, most in limited)
        for level in levels
        if level > -math.inf
    ]
    return min(
        (arb(each) for each in bounds), key=lambda b: around(b).floats[1], default=arb(-math.inf)
    )
