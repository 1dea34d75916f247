"""A problem's results for each value of one of its numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

from dosedesign.base.stored import Stored
from dosedesign.base.table import Table, efficiency, number
from dosedesign.design.results.result import Result


@dataclass(frozen=True, kw_only=True)
class Sweep(Stored):
    key: str
    values: Sequence[float]
    results: Sequence[Result]
    efficiencies: Sequence[float | None] = ()
    """If the number is a limit: against the optimum without that limit."""
    notes: Sequence[str] = ()

    def tables(self) -> list[Table]:
        rows = []
        for index, (value, result) in enumerate(zip(self.values, self.results, strict=True)):
            price = [efficiency(self.efficiencies[index])] if self.efficiencies else []
            arms = result.message or ""
            if result.design is not None:
                names = [number(dose, 4) for dose in result.design.doses] + ["control"]
                arms = ", ".join(
                    f"{s:.3f} on {n}"
                    for n, s in zip(names, result.design.shares, strict=False)
                    if s
                )
            rows.append((number(value), result.status, number(result.value), *price, arms))
        price = ["efficiency"] if self.efficiencies else []
        notes = [
            *self.notes,
            *(["efficiency is against the optimum without this limit"] if price else ()),
        ]
        table = Table("Sweep", (self.key, "status", "value", *price, "shares"), rows)
        return [table, *([Table("", (), [("note", note) for note in notes])] if notes else ())]
