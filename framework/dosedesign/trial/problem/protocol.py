"""What the protocol fixes of the analysis."""

from dataclasses import dataclass
from typing import Annotated, TypeAlias

from dosedesign.base.records import Between, Record

Level: TypeAlias = Annotated[float, Between(1e-5, 0.5)]


@dataclass(frozen=True, kw_only=True)
class Protocol(Record):
    """The table [analysis]."""

    outcome: str | None = None
    """The one that is tested. Default: the first."""
    alpha: Level = 0.025
    """The test's one-sided level."""
