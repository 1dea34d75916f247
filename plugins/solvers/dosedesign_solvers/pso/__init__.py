"""Particle swarm optimization of doses and shares together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated

import numpy as np

from dosedesign.plugin import Array, Between, Cohort, Counts, Design, Monitor, Objective, Solver
from dosedesign_solvers.encoding import LEAST_RIDGE, Encoding, best_of_restarts
from dosedesign_solvers.grids import softening
from dosedesign_solvers.pso.whole import WholeEncoding

_FLIGHTS, _IDLE_FLIGHTS = 30, 20
_SPARE = (2, 1000, 0, 5)
"""Slots beyond those that estimate everything. The large number stands for one a patient."""


@dataclass(frozen=True)
class ParticleSwarm(Solver):
    """Fly a swarm of designs with pyswarms, and again from the best one while it can improve."""

    name = "pso"
    moves_factors = True

    particles: Annotated[int, Between(2, 10_000)] = 48
    """Designs in the swarm."""

    inertia: Annotated[float, Between(0, 1)] = 0.6
    """The part of its velocity that a particle keeps."""

    cognitive: Annotated[float, Between(0, 4)] = 1.5
    """The pull towards a particle's own best design."""

    social: Annotated[float, Between(0, 4)] = 1.7
    """The pull towards the swarm's best design."""

    iterations: Annotated[int, Between(1)] = 250
    """The most steps of one flight."""

    flights: Annotated[int, Between(1)] | None = None
    """The most flights. Default: 30."""

    guided: bool = True
    """Start each flight where the equivalence theorem points. Off, it is the textbook swarm."""

    @property
    def remark(self) -> str | None:
        return "theorem-guided hybrid" if self.guided else None

    def prepare(self) -> None:
        from dosedesign_solvers.pso.backend import backend

        backend()

    def decline(self, objective: Objective) -> str | None:
        return Encoding.refusal(objective)

    def solve(self, objective: Objective, monitor: Monitor) -> Design:
        from dosedesign_solvers.pso.backend import seeded

        code, random = Encoding(objective), np.random.default_rng([monitor.seed, 1])

        def blind_flight(start: Array) -> Array:
            flight = self._fly(code.cost, start, monitor, monitor.tolerance / 1000)
            return _last(flight, code, monitor)

        with seeded(monitor.seed):
            if self.guided:
                return self._guided(code, monitor, random)
            flights = self.flights or monitor.cap(_FLIGHTS)
            return best_of_restarts(code, monitor, blind_flight, self.particles, flights, random)

    def allocate(self, cohort: Cohort, monitor: Monitor) -> Counts | None:
        """Flights with ever more slots. If guided, each is followed up around its leader."""
        from dosedesign_solvers.pso.backend import seeded

        code, random = WholeEncoding(cohort), np.random.default_rng([monitor.seed, 1])
        leader, reached, starts, idle = None, 0.0, 0, 0
        with seeded(monitor.seed):
            for _ in range(self.flights or monitor.cap(_FLIGHTS)):
                if leader is None:
                    swarm = code.scattered(self.particles, random, _SPARE[starts % len(_SPARE)])
                    reached, starts = 0.0, starts + 1
                else:
                    swarm = code.shaken(
                        leader, _peaks(cohort, code.counts(leader)), self.particles, random
                    )
                *_, leader = self._fly(code.cost, swarm, monitor, monitor.tolerance / 1000)
                before = cohort.best and cohort.value(cohort.best)
                value = cohort.value(code.counts(leader))
                cohort.offer(code.counts(leader))
                idle = 0 if value > (before or 0) * (1 + monitor.tolerance) else idle + 1
                if idle >= _IDLE_FLIGHTS or monitor.expired:
                    break
                rising, reached = value > reached * (1 + monitor.tolerance), value
                leader = leader if self.guided and rising else None
        return cohort.best

    def _guided(self, code: Encoding, monitor: Monitor, random: "np.random.Generator") -> Design:
        """Each flight starts around the best design so far, with a slot at its worst violator."""
        objective = code.objective
        level = 0.0 if objective.smooth and objective.regular else 0.03
        swarm, best, best_value = code.scattered(self.particles, random), None, -1.0
        for flight in range(self.flights or monitor.cap(_FLIGHTS)):
            smoothing, ridge = softening(objective, level)
            cost = partial(code.cost, smoothing=smoothing, ridge=ridge)
            precision = max(level / 100, monitor.tolerance / 1000)
            leaders = self._fly(cost, swarm, monitor, precision)
            leader = _last(leaders, code, monitor if flight == 0 else Monitor())
            places, shares = code.essentials(leader, cost)
            arms = objective.arms(objective.space.at(places))
            design = (
                objective.settle(arms.design(shares), monitor.tolerance)
                if level
                else arms.design(shares)
            )
            value = objective.value(design)
            if value > best_value:
                best, best_value = design, value
                monitor.report(design)
            sensitivity = arms.evaluate(shares, smoothing, ridge + LEAST_RIDGE).sensitivity
            peaks, heights = sensitivity.peaks(1e-8)
            gap = max(heights.max(), sensitivity().max()) - 1
            if monitor.expired or (gap <= monitor.tolerance / 2 and level <= monitor.tolerance):
                break
            if gap**2 < 10 * level or flight % 3 == 2:
                level = max(level / 10, min(level, monitor.tolerance / 10))
            violators = peaks[np.argsort(-heights)[: (heights > 1 + gap / 2).sum()]]
            swarm = code.around(places, shares, violators, min(gap, 1), self.particles, random)
            if objective.space.at_most and flight % 2:
                swarm = code.scattered(self.particles, random)
        assert best is not None
        return best

    def _fly(
        self, cost: Callable[[Array], Array], start: Array, monitor: Monitor, precision: float
    ) -> Iterator[Array]:
        """The best particle at each step of a flight in the unit box, until the swarm agrees."""
        from dosedesign_solvers.pso.backend import backend

        operators, velocity_handler, boundary_handler = backend()
        options = {"w": self.inertia, "c1": self.cognitive, "c2": self.social}
        swarm = operators.Swarm(position=start, velocity=np.zeros_like(start), options=options)
        swarm.pbest_pos, swarm.pbest_cost = start, np.full(len(start), np.inf)
        box = (np.zeros(start.shape[1]), np.ones(start.shape[1]))
        for iteration in range(self.iterations):
            swarm.current_cost = cost(swarm.position)
            swarm.pbest_pos, swarm.pbest_cost = operators.compute_pbest(swarm)
            swarm.best_pos = swarm.pbest_pos[swarm.pbest_cost.argmin()]
            spread = np.sort(swarm.pbest_cost)[len(start) // 2] - swarm.pbest_cost.min()
            yield swarm.best_pos
            if monitor.expired or (iteration > 20 and spread < precision):
                break
            swarm.velocity = operators.compute_velocity(swarm, None, velocity_handler)
            swarm.position = operators.compute_position(swarm, box, boundary_handler)


def _last(leaders: Iterator[Array], code: Encoding, monitor: Monitor) -> Array:
    """The leader at the end of a flight. Some on the way are reported."""
    for step, leader in enumerate(leaders):
        if step % 8 == 0:
            monitor.report(code.design(leader))
    return leader


def _peaks(cohort: Cohort, counts: Counts) -> Array:
    objective = cohort.objective
    design = objective.space.design(*counts)
    arms = objective.arms(np.array(design.doses))
    return arms.evaluate(design.shares, softening(objective, 1e-2)[0], 1e-6).sensitivity.peaks(
        1e-4
    )[0]
