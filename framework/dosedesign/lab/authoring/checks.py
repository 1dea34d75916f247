"""Checking plugins against their contracts."""

from contextlib import closing
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from dosedesign.base.errors import DoseDesignError, InputError
from dosedesign.base.names import canonical, suggestion
from dosedesign.base.records import build
from dosedesign.contracts.criterion import Criterion
from dosedesign.contracts.laws import Law
from dosedesign.contracts.model import Model
from dosedesign.contracts.registry import Entry, entry_for, load_plugin, registry
from dosedesign.contracts.solver import Solver
from dosedesign.lab.authoring.criterion_checks import criterion_checks
from dosedesign.lab.authoring.findings import Finding, Findings, run_checks
from dosedesign.lab.authoring.law_checks import law_checks
from dosedesign.lab.authoring.model_checks import model_checks
from dosedesign.lab.authoring.solver_checks import solver_checks
from dosedesign.lab.benchmarking.isolation import Slot


def check(
    plugin: str | PathLike[str] | Model | Criterion | Solver | Law | type | None = None,
) -> Findings:
    """Check a plugin, all plugins of a package or a .py file, or by default all there are."""
    findings = []
    if plugin is None or isinstance(plugin, str | PathLike):
        name = None if plugin is None else fspath(plugin)
        failures = registry().failures.items()
        findings = [
            Finding(failed, "imports", f"{reason}; mend that error, or uninstall the package")
            for failed, reason in failures
            if name is None or canonical(name) in canonical(failed)
        ]
        items = [(entry, entry.plugin) for entry in _entries(name, required=not findings)]
    else:
        items = [(entry_for(plugin), plugin)]
    with closing(Slot()) as slot:
        for entry, item in items:
            findings += _findings(entry, item, slot)
    return Findings(findings)


def _entries(name: str | None, *, required: bool) -> list[Entry]:
    known = registry()
    if name is None:
        return list(known.entries())
    if name.endswith(".py"):
        load_plugin(name)
        entries = [
            entry for entry in known.entries() if known.origin(entry) == str(Path(name).resolve())
        ]
        if not entries:
            raise InputError(
                "defines no plugin; decorate a function with @dosedesign.model", source=name
            )
        return entries

    def names(entry: Entry) -> tuple[str, ...]:
        return entry.name, entry.module.partition(".")[0], known.origin(entry).split()[0]

    entries = [each for each in known.entries() if canonical(name) in map(canonical, names(each))]
    if required and not entries:
        choices = [entry.name for entry in known.entries()]
        raise InputError(f"unknown plugin '{name}'; {suggestion(name, choices)}")
    return entries


def _findings(entry: Entry, item: Any, slot: Slot) -> list[Finding]:
    title = f"{entry.kind} {entry.name}"
    try:
        if entry in list(registry().entries()):
            registry().find(entry.kind, entry.name)
        if entry.kind == "model":
            return run_checks(title, model_checks(entry.plugin))
        instance = build(item, getattr(item, "sample_keys", {})) if isinstance(item, type) else item
    except DoseDesignError as error:
        remedy = "; give its fields defaults, or the class `sample_keys`" * isinstance(
            error, InputError
        )
        return [Finding(title, "can be used", f"{error}{remedy}")]
    if entry.kind == "solver":
        return run_checks(title, solver_checks(instance, slot))
    checks = criterion_checks if entry.kind == "criterion" else law_checks
    return run_checks(title, checks(instance))
