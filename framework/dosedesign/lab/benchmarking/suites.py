"""Named sets of problems. A published version of a suite never changes."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

from dosedesign.base.errors import InputError
from dosedesign.base.files.text import FilePath
from dosedesign.base.names import suggestion
from dosedesign.lab.benchmarking.contests import exact_problems, factor_problems
from dosedesign.lab.benchmarking.families import mixed_problem
from dosedesign.lab.benchmarking.generator import random_problem
from dosedesign.lab.benchmarking.hard import hard_problems, harder_problems
from dosedesign.lab.benchmarking.literature import published_problems
from dosedesign.trial.problem.problem import Problem
from dosedesign.trial.problem_file import example, load, parse_problem

_PAPER = (
    "hypertension",
    "hypertension-no-control",
    *(f"emax-mm-{criterion}-rho{rho}" for criterion in "DE" for rho in (0.1, 0.5, 0.8)),
    *(f"quadratic-emax-rho{rho}" for rho in (0.1, 0.5, 0.9)),
)
_WITH_SOURCES = {
    "literature-v1": published_problems,
    "exact-v1": exact_problems,
    "factors-v1": factor_problems,
}
_PLAIN: dict[str, Callable[[], Mapping[str, Problem]]] = {
    "paper-v1": lambda: {name: parse_problem(example(name), name) for name in _PAPER},
    "standard-v1": lambda: {f"standard-{seed:03}": random_problem(seed) for seed in range(120)},
    "standard-v2": lambda: {f"standard-v2-{seed:03}": mixed_problem(seed) for seed in range(120)},
    "hard-v1": hard_problems,
    "hard-v2": lambda: hard_problems() | harder_problems(),
}
SUITES = (*_PLAIN, *_WITH_SOURCES)


class Suite(NamedTuple):
    name: str
    problems: Mapping[str, Problem]
    sources: Mapping[str, str]
    """Where a problem was published."""


def _built_in(name: str) -> Suite:
    if name in _PLAIN:
        return Suite(name, _PLAIN[name](), {})
    published = _WITH_SOURCES[name]()
    sources = {each.name: each.source for each in published if each.source}
    return Suite(name, {each.name: each.problem for each in published}, sources)


def load_suite(suite: FilePath) -> Suite:
    """A built-in suite (its latest version unless one is named), or a problem file or a folder."""
    name = os.fspath(suite)
    versions = [each for each in SUITES if name in (each, each.rpartition("-v")[0])]
    if versions and isinstance(suite, str):
        return _built_in(versions[-1])
    folder = Path(name)
    if folder.is_file():
        return Suite(folder.stem, {folder.stem: load(folder)}, {})
    if not folder.is_dir():
        families = list(dict.fromkeys(each.rpartition("-v")[0] for each in SUITES))
        raise InputError(
            f"is neither a folder nor a suite; {suggestion(name, families)}", source=name
        )
    files = sorted(
        f for f in folder.iterdir() if f.suffix.lower() == ".toml" and not f.name.startswith(".")
    )
    if not files:
        raise InputError("holds no problem files; their names must end in .toml", source=name)
    return Suite(folder.resolve().name, {file.stem: load(file) for file in files}, {})
