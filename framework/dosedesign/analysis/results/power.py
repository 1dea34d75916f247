"""The power of a trial, and the number of patients that it needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dosedesign.base.records import Record
from dosedesign.base.stored import Stored
from dosedesign.base.table import Table, number
from dosedesign.contracts.design import Design

_DOSES_LISTED = 12


@dataclass(frozen=True, kw_only=True)
class OfArms(Stored):
    """Whole patients on doses, and on the control."""

    patients: int
    doses: Sequence[float]
    counts: Sequence[int]
    control: int | None = None

    @property
    def design(self) -> Design:
        control = None if self.control is None else self.control / self.patients
        return Design(self.doses, [count / self.patients for count in self.counts], control)

    def allocation_table(self) -> Table:
        rows = [(number(d), str(n)) for d, n in zip(self.doses, self.counts, strict=True)]
        rows += [] if self.control is None else [("control", str(self.control))]
        return Table(f"{self.patients} patients", ("dose", "patients"), rows)


@dataclass(frozen=True, kw_only=True)
class ScenarioPower(Record):
    name: str
    power: float
    critical_value: float


@dataclass(frozen=True, kw_only=True)
class Power(OfArms):
    """Of the one-sided multiple contrast test."""

    outcome: str
    alpha: float
    critical_value: float
    contrasts: Sequence[Sequence[float]]
    """For each scenario, of length 1, over the `tested_doses`."""
    tested_doses: Sequence[float]
    """With those of enrolled patients."""
    scenarios: Sequence[ScenarioPower]
    min_power: float
    mean_power: float
    notes: Sequence[str] = ()

    def tables(self) -> list[Table]:
        return [self.allocation_table(), *self.test_tables()]

    def test_tables(self) -> list[Table]:
        shown = len(self.tested_doses) <= _DOSES_LISTED
        rows = [
            (
                each.name or "as stated",
                f"{each.power:.4f}",
                "  ".join(f"{c:6.3f}" for c in contrast if shown),
            )
            for each, contrast in zip(self.scenarios, self.contrasts, strict=True)
        ]
        doses = ", ".join(number(dose, 4) for dose in self.tested_doses)
        facts = [
            ("test", f"multiple contrasts on {self.outcome}, one-sided at {self.alpha:g}"),
            ("critical value", number(self.critical_value, 4)),
            ("least power", f"{self.min_power:.4f}"),
            ("mean power", f"{self.mean_power:.4f}"),
            *(("note", note) for note in self.notes),
        ]
        header = ("true curve", "power", f"its contrast on {doses}" if shown else "")
        return [Table("Power", header, rows), Table("Test", (), facts)]


@dataclass(frozen=True, kw_only=True)
class Size(OfArms):
    """The fewest patients that reach a goal, and what they reach."""

    goal: str
    optimal: bool
    """Whether the design is the problem's optimal one, and not a given one."""
    power: float | None = None
    min_power: float | None = None
    mean_power: float | None = None
    test: Power | None = None
    standard_errors: Mapping[str, float] = field(default_factory=dict)
    equal_doses: Sequence[float] = ()
    equal_patients: int | None = None
    """What equal arms on those doses and the control need; None if no number will do."""
    saved: int | None = None

    def tables(self) -> list[Table]:
        return [self.allocation_table(), *self.goal_tables()]

    def goal_tables(self) -> list[Table]:
        facts = [("goal", self.goal), ("patients", str(self.patients))]
        facts += [] if self.power is None else [("power", f"{self.power:.4f}")]
        facts += [(f"standard error of {n}", number(v, 4)) for n, v in self.standard_errors.items()]
        facts.append(("equal allocation", self.against_equal))
        return [Table("Size", (), facts), *(self.test.test_tables() if self.test else ())]

    @property
    def against_equal(self) -> str:
        arms = ", ".join(number(dose, 4) for dose in self.equal_doses)
        arms = f"on {arms}{'' if self.control is None else ' and the control'}"
        if self.equal_patients is None or self.saved is None:
            return f"{arms} cannot reach the goal"
        verdict = (
            f"this design saves {self.saved}"
            if self.saved >= 0
            else f"this design needs {-self.saved} more"
        )
        return f"{arms} needs {self.equal_patients} patients, so {verdict}"
