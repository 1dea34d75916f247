"""One look for all figures and pages."""

import importlib.metadata
import io
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dosedesign.base.errors import InputError, warn
from dosedesign.base.files.output import write_file
from dosedesign.base.files.text import FilePath
from dosedesign.base.table import dose_text, printable, share
from dosedesign.contracts.registry import registry
from dosedesign.contracts.scenario import Scenario
from dosedesign.trial.problem.problem import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
"""Okabe and Ito's palette, which colour-blind readers can tell apart, with grey for its yellow."""
_SOLVER_COLOURS = (*COLOURS, "#882255", "#999933", "#6A3D9A", "#8C510A")
_MARKERS = "os^DvPX*<>hpd"
_DASHES = {"-": "none", "--": "6 3", ":": "1.5 2.5", "-.": "7 2 1.5 2"}
GREY = "#555555"
LEAST_GAP = 1e-10
"""Smaller gaps are drawn as this one."""
_DOSES_AS_TICKS = 12
_LETTER = 0.016
"""The width of a digit, as a part of a dose axis."""
_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,  # A name with dollar signs is not a formula.
    "text.usetex": False,
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 130,
    "svg.fonttype": "none",
    "svg.hashsalt": "dosedesign",
    "pdf.fonttype": 42,
}


class Look(NamedTuple):
    color: str
    marker: str
    linestyle: str

    def dashes(self) -> str:
        """The line's style in SVG."""
        return _DASHES[self.linestyle]


def looks(solvers: Sequence[str]) -> dict[str, Look]:
    """An installed solver has the same look in every figure; variants take the looks left over."""
    installed = sorted(registry().entries("solver"), key=registry().is_foreign)
    home = {entry.name: index for index, entry in enumerate(installed[: len(_SOLVER_COLOURS)])}
    indices = {solver: home[solver] for solver in solvers if solver in home}
    for solver in solvers:
        if solver not in indices:
            wanted = [
                home.get(solver.partition(":")[0], len(home)),
                *range(len(home), len(_SOLVER_COLOURS)),
            ]
            spare = itertools.chain(
                (p for p in wanted if p < len(_SOLVER_COLOURS)), itertools.count()
            )
            indices[solver] = next(index for index in spare if index not in indices.values())
    return {
        solver: Look(
            _SOLVER_COLOURS[index % len(_SOLVER_COLOURS)],
            _MARKERS[index % len(_MARKERS)],
            list(_DASHES)[(index + index // len(_SOLVER_COLOURS)) % len(_DASHES)],
        )
        for solver, index in indices.items()
    }


@contextmanager
def styled() -> Iterator[None]:
    import matplotlib

    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently|constrained_layout")
        yield


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height))


def log_axis(axis: Any) -> None:
    """A log scale whose labels need no mathtext."""
    from matplotlib.ticker import NullFormatter

    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter(NullFormatter())


def legend_below(figure: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """In two columns, unless a label is too long for that."""
    columns = 2 if max(map(len, labels)) < 45 else 1
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def dose_label(problem: Problem, name: str = "dose") -> str:
    return printable(f"{name} ({problem.doses.unit})" if problem.doses.unit else name)


def dose_axis(axes: Any, label: str, low: float, high: float, doses: Iterable[float]) -> None:
    """A plain axis, unless a small ED50 squeezes the doses against 0. Few doses are its ticks."""
    doses = sorted(set(doses))
    least = min((dose for dose in doses if dose > 0), default=high)
    axes.set_xlabel(label)
    if low >= 0 and 1e-6 * high < least < 0.015 * high:
        axes.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(least)), linscale=0.6)
        axes.set(
            xlabel=f"{label}, on a log scale away from 0", xlim=(low - 0.05 * least, 1.3 * high)
        )
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    if 0 < len(doses) <= _DOSES_AS_TICKS and low < high:
        marks = sorted({low, *doses, high})
        places = axes.xaxis.get_transform().transform(np.array(marks, dtype=float))
        labels, rooms = list(map(dose_text, marks)), [-math.inf] * 2
        # A label that would touch its neighbour goes on a second line, or is left out.
        for index, place in enumerate((places - places[0]) / np.ptp(places)):
            half = _LETTER * (len(labels[index]) + 1) / 2
            line = next((n for n, end in enumerate(rooms) if place - half >= end), None)
            if line is not None:
                rooms[line] = place + half
            labels[index] = "" if line is None else "\n" * line + labels[index]
        axes.set_xticks(marks, labels)
        axes.set_xticks([], minor=True)


def figure_format(path: FilePath) -> str:
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in _FORMATS:
        raise InputError(
            f"a plot's name must end in one of: {', '.join(_FORMATS)}", source=str(path)
        )
    return ending


def render(figure: "Figure", ending: str) -> bytes:
    buffer = io.BytesIO()
    with styled(), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        figure.savefig(buffer, format=ending)
    if ending != "svg" and any("Glyph" in str(each.message) for each in caught):
        warn("the plot's font lacks some letters of a name; an .svg file would show them")
    return buffer.getvalue()


def save_figure(figure: "Figure", path: FilePath) -> None:
    write_file(path, render(figure, figure_format(path)))


def page(template: str, **content: Any) -> str:
    """Fill a template. All text is escaped; tables and figures enter through their filters."""
    from jinja2 import Environment, PackageLoader, StrictUndefined
    from markupsafe import Markup

    def inline(figure: "Figure") -> Markup:
        svg = render(figure, "svg").decode()
        head, _, rest = svg[svg.index("<svg") :].partition("<metadata>")
        return Markup(head + rest.partition("</metadata>")[2])

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters["share"] = share
    environment.filters |= {"table": lambda table: Markup(table.html()), "figure": inline}
    return environment.get_template(template).render(
        content, version=importlib.metadata.version("dosedesign")
    )


def mean_label(scenario: Scenario, outcome: str) -> str:
    """For the axis of an outcome's mean."""
    kind = scenario.family(outcome).mean_name
    return printable(outcome if kind == "mean" else f"{outcome}\n({kind})")
