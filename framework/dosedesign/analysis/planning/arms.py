"""The patients that an analysis sees on each arm."""

from typing import Any, NamedTuple

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError
from dosedesign.contracts.design import Design, doses_and_control
from dosedesign.design.patients.cohort import Rules
from dosedesign.trial.problem.problem import Problem


class ArmSizes(NamedTuple):
    doses: Array
    counts: Array
    control: float | None

    @classmethod
    def of(cls, doses: Array, counts: Array) -> "ArmSizes":
        """From counts with the control's last, if there is one. Empty doses are left out."""
        own, control = doses_and_control(doses, counts)
        return cls(doses[own > 0], own[own > 0], control)

    @classmethod
    def rounded(cls, problem: Problem, design: Design, patients: int | None) -> "ArmSizes":
        """The design in whole patients, within the problem's rules."""
        if patients is None:
            raise InputError("is missing; say how many patients there are", "patients")
        block, arms = problem.allocation.block, np.count_nonzero(design.shares)
        doses = np.array(design.doses)
        blocks = Rules(problem, patients // block).rounded(doses, design.shares)
        if blocks is None or np.count_nonzero(blocks) < arms:
            rules = "" if patients // block < arms else " under the rules of [allocation]"
            raise InputError(f"{patients} are too few for {arms} arms{rules}", "patients")
        return cls.of(doses, blocks * block)

    @property
    def total(self) -> float:
        return float(self.counts.sum() + (self.control or 0))

    @property
    def design(self) -> Design:
        control = None if self.control is None else self.control / self.total
        return Design(self.doses, self.counts / self.total, control)

    def shown(self) -> dict[str, Any]:
        """Of a result that shows these arms."""
        own = {"doses": self.doses, "counts": self.counts, "control": self.control}
        return own | {"patients": round(self.total)}

    def times(self, factor: float) -> "ArmSizes":
        return ArmSizes(self.doses, self.counts * factor, self.control and self.control * factor)

    def with_enrolled(self, problem: Problem) -> "ArmSizes":
        counts = dict(zip(self.doses.tolist(), self.counts.tolist(), strict=True))
        control = self.control
        for group in problem.allocation.enrolled:
            if isinstance(group.arm, str):
                control = (control or 0) + group.patients
            elif group.patients:
                counts[group.arm] = counts.get(group.arm, 0) + group.patients
        doses = sorted(counts)
        return ArmSizes(np.array(doses), np.array([counts[dose] for dose in doses]), control)
