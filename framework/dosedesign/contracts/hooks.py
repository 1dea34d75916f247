"""The pluggy hooks. A plugin implements any of them, marked with `hookimpl`."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import pluggy

from dosedesign.base.records import Record
from dosedesign.contracts.criterion import Criterion
from dosedesign.contracts.design import Design
from dosedesign.contracts.laws import Family, JointLaw
from dosedesign.contracts.model import Model
from dosedesign.contracts.solver import Solver

Problem: TypeAlias = Any
"""A `dosedesign.Problem`. That class is built on the registry, so it cannot be named here."""

PROJECT = "dosedesign"
hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


@dataclass(frozen=True)
class DoseBound(Record):
    """Some optimal design has at most `doses` doses of the new drug, for this `reason`."""

    doses: int
    reason: str


@hookspec
def dosedesign_models() -> Iterable[Model | type[Model]]:
    """Contribute dose-response models."""
    raise NotImplementedError


@hookspec
def dosedesign_criteria() -> Iterable[type[Criterion]]:
    """Contribute optimality criteria."""
    raise NotImplementedError


@hookspec
def dosedesign_solvers() -> Iterable[type[Solver]]:
    """Contribute solvers."""
    raise NotImplementedError


@hookspec
def dosedesign_families() -> Iterable[type[Family]]:
    """Contribute families of outcomes."""
    raise NotImplementedError


@hookspec
def dosedesign_joint_laws() -> Iterable[type[JointLaw]]:
    """Contribute joint laws of several outcomes."""
    raise NotImplementedError


@hookspec(firstresult=True)
def dosedesign_dose_bound(problem: Problem) -> DoseBound | None:
    """How many doses suffice to match any design's information for these curves.

    Asked only for normal outcomes of constant covariance without shared parameters, on a dose
    range with one scenario and no limits on the doses' shares.
    """


@hookspec(firstresult=True)
def dosedesign_improve(problem: Problem, design: Design) -> Design | None:
    """A design within the bound on doses whose information is no smaller. The caller checks it.

    Asked under the same conditions as the bound.
    """


@hookspec(firstresult=True)
def dosedesign_minimal_design(problem: Problem) -> tuple[Design, str] | None:
    """The best minimally supported design in closed form, and the source of the formula.

    Asked under the same conditions as the bound, and only with no limits and nobody enrolled.
    """
