"""Finding plugins by name: installed ones, loaded files, and those registered in this process."""

import contextlib
import functools
import importlib.metadata
import sys
import types
import zlib
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pluggy

from dosedesign.base.errors import InputError, PluginError, describe, locate, under, warn
from dosedesign.base.names import canonical, suggestion
from dosedesign.base.records import build, fields_of
from dosedesign.contracts import hooks
from dosedesign.contracts.criterion import Criterion
from dosedesign.contracts.laws import Family, JointLaw
from dosedesign.contracts.model import Model
from dosedesign.contracts.solver import Solver

KINDS: dict[str, tuple[type, str]] = {
    "model": (Model, "dosedesign_models"),
    "criterion": (Criterion, "dosedesign_criteria"),
    "solver": (Solver, "dosedesign_solvers"),
    "family": (Family, "dosedesign_families"),
    "joint": (JointLaw, "dosedesign_joint_laws"),
}

DEFAULT_FAMILY = "normal"
DEFAULT_JOINT_LAW = "latent-normal"

Plugin = TypeVar("Plugin")


class Entry(NamedTuple):
    """A model instance, or any other plugin's class, and the module that gave it."""

    kind: str
    name: str
    plugin: Any
    module: str


class PluginFile(NamedTuple):
    """A loaded file with its content, which is all that a worker elsewhere needs of it."""

    path: str
    source: bytes


class Registry:
    def __init__(self) -> None:
        self.manager = pluggy.PluginManager(hooks.PROJECT)
        self.manager.add_hookspecs(hooks)
        self.failures: dict[str, str] = {}
        self.files: dict[str, PluginFile] = {}
        self._packages: dict[str, importlib.metadata.EntryPoint] = {}
        self._entries: dict[tuple[str, str], list[Entry]] = {}
        self._discovered = False

    def discover(self) -> "Registry":
        """Load the installed plugins, once. One that fails is reported and stops no other."""
        if not self._discovered:
            self._discovered = True
            for point in importlib.metadata.entry_points(group=hooks.PROJECT):
                self._packages[point.module.partition(".")[0]] = point
                try:
                    self.add_hooks(point.load(), point.value)
                except (Exception, SystemExit) as error:
                    self.failures[f"{point.name} ({point.value})"] = describe(error)
                    warn(f"plugin {point.name} ({point.value}) failed to load: {describe(error)}")
        return self

    def add_hooks(self, module: object, name: str) -> None:
        if self.manager.is_registered(module):
            return
        self.manager.register(module, name)
        try:
            self.manager.check_pending()
            for _, hook in KINDS.values():
                for implementation in getattr(self.manager.hook, hook).get_hookimpls():
                    if implementation.plugin is module:
                        for plugin in implementation.function() or ():
                            self.add(plugin)
        except BaseException:
            self.manager.unregister(module)
            raise

    def add(self, plugin: Any) -> None:
        entry = entry_for(plugin)
        rivals = self._entries.setdefault((entry.kind, canonical(entry.name)), [])
        # Running a notebook cell again redefines its plugin; that is no clash.
        rivals[:] = [rival for rival in rivals if _identity(rival) != _identity(entry)]
        rivals.append(entry)

    @contextlib.contextmanager
    def lent(self, plugin: Any) -> Iterator[None]:
        """For a while, its name means this plugin, whether it is registered or not."""
        entry, before = entry_for(plugin), self._entries
        self._entries = before | {(entry.kind, canonical(entry.name)): [entry]}
        try:
            yield
        finally:
            self._entries = before

    def entries(self, kind: str | None = None) -> Iterator[Entry]:
        for rivals in self._entries.values():
            yield from (entry for entry in rivals if kind in (None, entry.kind))

    def find(self, kind: str, name: str) -> Entry:
        rivals = self._entries.get((kind, canonical(name)))
        if rivals is None:
            remedy = suggestion(name, [entry.name for entry in self.entries(kind)])
            raise InputError(f"unknown {kind} '{name}'; {remedy}. Load your own with --plugin")
        if len(rivals) > 1:
            origins = " and ".join(self.origin(entry) for entry in rivals)
            raise PluginError(f"{kind} '{name}' is given by both {origins}; rename or remove one")
        return rivals[0]

    def is_foreign(self, entry: Entry) -> bool:
        """Whether a plugin came from anywhere but dosedesign's own distribution."""
        return not self.origin(entry).startswith(f"{hooks.PROJECT} ")

    def origin(self, entry: Entry) -> str:
        """Where a plugin came from, in words."""
        if entry.module in self.files:
            return self.files[entry.module].path
        point = self._packages.get(entry.module.partition(".")[0])
        if point is None or point.dist is None:
            return entry.module
        return f"{_release(point.dist)} ({entry.module})"


_REGISTRY = Registry()


def registry() -> Registry:
    return _REGISTRY.discover()


@functools.cache
def _release(distribution: importlib.metadata.Distribution) -> str:
    return f"{distribution.name} {distribution.version}"


def _identity(entry: Entry) -> tuple[str, str]:
    definition = getattr(entry.plugin, "function", entry.plugin)
    return entry.module, getattr(definition, "__qualname__", type(definition).__qualname__)


def entry_for(plugin: Any) -> Entry:
    cls = plugin if isinstance(plugin, type) else type(plugin)
    kind = next((kind for kind, (base, _) in KINDS.items() if issubclass(cls, base)), None)
    if kind is None:
        raise PluginError(f"{plugin!r} is not a Model, Criterion, Solver, Family or JointLaw")
    if kind != "model":
        plugin = cls
    elif plugin is cls:
        plugin = cls()
    needed = ("name", "parameters", "mean") if kind == "model" else ("name",)
    for attribute in needed:
        if not getattr(plugin, attribute, None):
            raise PluginError(f"{kind} {cls.__qualname__} must define '{attribute}'")
    return Entry(kind, plugin.name, plugin, plugin.__module__)


def register(plugin: Plugin) -> Plugin:
    """Make a plugin class available by name in this process."""
    _REGISTRY.add(plugin)
    return plugin


def load_plugin(path: str | PathLike[str]) -> None:
    """Run a Python file, and register the hooks, decorated functions and plugin classes in it."""
    file = Path(path).resolve()
    if file.suffix != ".py" or not file.is_file():
        raise InputError("no such Python file; give the path of a .py file", source=str(path))
    load_source(PluginFile(str(file), file.read_bytes()))


def load_source(file: PluginFile) -> None:
    known = registry()
    if file in known.files.values():
        return
    # A file that was edited keeps its module's name, so its plugins replace their old selves.
    name = f"dosedesign_file_{zlib.crc32(file.path.encode(errors='replace')):x}"
    if known.manager.has_plugin(name):
        known.manager.unregister(name=name)
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = file.path
    known.files[name] = file
    before = list(known.entries())
    try:
        exec(compile(file.source, file.path, "exec"), vars(module))
        known.add_hooks(module, name)
        bases = tuple(base for base, _ in KINDS.values())
        for item in list(vars(module).values()):
            own = isinstance(item, type) and item.__module__ == name and "name" in vars(item)
            if own and issubclass(item, bases):
                known.add(item)
    except (Exception, SystemExit) as error:
        del known.files[name]
        raise PluginError(f"{file.path} failed to load: {locate(error)}") from error
    hooked = known.manager.get_hookcallers(module)
    if not hooked and {id(entry) for entry in known.entries()} <= set(map(id, before)):
        warn(f"{file.path} defines no plugin; a function needs @dosedesign.model above it")


def find_model(name: str) -> Model:
    model: Model = registry().find("model", name).plugin
    return model


def find_criterion(choice: Criterion | str | Mapping[str, Any]) -> Criterion:
    """The criterion for a name, or for a table with its `name` and keys."""
    return choice if isinstance(choice, Criterion) else _built("criterion", choice, "D")


def find_joint_law(choice: JointLaw | str | Mapping[str, Any]) -> JointLaw:
    return choice if isinstance(choice, JointLaw) else _built("joint", choice, DEFAULT_JOINT_LAW)


def _built(kind: str, choice: str | Mapping[str, Any], default: str) -> Any:
    keys = {"name": choice} if isinstance(choice, str) else dict(choice)
    with under("name"):
        plugin = registry().find(kind, str(keys.pop("name", default))).plugin
    return build(plugin, keys)


def find_solver(choice: Solver | str) -> Solver:
    """The solver for a name with options, such as `pso:particles=80,inertia=0.6`."""
    if isinstance(choice, Solver):
        return choice
    if not isinstance(choice, str):
        raise InputError(f"must be a name or a Solver instance, not {choice!r}", "solver")
    name, _, text = choice.partition(":")
    with under("solver"):
        kind: type[Solver] = registry().find("solver", name).plugin
    textual = {field.name for field in fields_of(kind) if isinstance(field.default, str)}
    options: dict[str, Any] = {}
    with under(f"solver {kind.name}"):
        for option in filter(str.strip, text.split(",")):
            key, equals, value = (part.strip() for part in option.partition("="))
            if not equals:
                raise InputError(f"write the option '{option}' as key=value")
            key = key.replace("-", "_")
            options[key] = value if key in textual else _literal(value)
        return build(kind, options)


def _literal(text: str) -> object:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    words = {"true": True, "on": True, "false": False, "off": False, "none": None}
    return words.get(text.lower(), text)
