"""Digests of what decides a run, so that an edited problem or plugin is run again."""

import hashlib
import inspect
import itertools
import json
import sys
from pathlib import Path

from dosedesign.base.records import plain
from dosedesign.contracts.registry import registry
from dosedesign.contracts.solver import Solver
from dosedesign.trial.problem.problem import Problem, plugins_of
from dosedesign.trial.problem_file import problem_text


def problem_digest(problem: Problem) -> str:
    """Of the problem's content, and of the code of any plugin from elsewhere that it uses."""
    codes = [_code(module) for module in foreign_modules(problem)]
    cells = [] if all(codes) else map(_typed_code, plugins_of(problem))
    return _digest(problem_text(problem).encode(), *codes, *cells)


def solver_digest(solver: Solver) -> str:
    """Of all its options and its code."""
    options = json.dumps(plain(solver), sort_keys=True, default=repr)
    return _digest(options.encode(), _code(type(solver).__module__))


def code_digest(module: str) -> str:
    return _digest(_code(module))


def foreign_modules(problem: Problem) -> list[str]:
    known = registry()
    used = {plugin.name for plugin in plugins_of(problem)}
    return [each.module for each in known.entries() if each.name in used and known.is_foreign(each)]


def _code(module: str) -> bytes:
    """The source of a module's whole top-level package, or of the module if it stands alone."""
    if module in registry().files:
        return registry().files[module].source
    file = Path(getattr(sys.modules.get(module.partition(".")[0]), "__file__", None) or "")
    files = sorted(file.parent.rglob("*.py")) if file.name == "__init__.py" else [file]
    # Git may give each machine its own line ends.
    return b"".join(each.read_bytes() for each in files if each.is_file()).replace(b"\r\n", b"\n")


def _typed_code(plugin: object) -> bytes:
    """A notebook has no file, so there the instructions and constants of its functions count."""
    owners = vars(plugin).values(), vars(type(plugin)).values()
    codes = [each.__code__ for each in itertools.chain(*owners) if inspect.isfunction(each)]
    constants = [[each for each in code.co_consts if not inspect.iscode(each)] for code in codes]
    return repr([constants, [(code.co_code, code.co_names) for code in codes]]).encode()


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
