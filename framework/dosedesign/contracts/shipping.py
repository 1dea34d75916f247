"""Plugins on their way to another process, which has only those that are installed."""

import io
import pickle
from collections.abc import Iterable
from typing import Any, NamedTuple

from dosedesign.base.errors import PluginError, describe
from dosedesign.contracts.model import Model
from dosedesign.contracts.registry import PluginFile, entry_for, load_source, registry


class Shipment(NamedTuple):
    files: tuple[PluginFile, ...] = ()
    pickled: bytes = b""
    """Those that a notebook or a script has defined, with their code."""

    @classmethod
    def of(cls, used: Iterable[Any] = ()) -> "Shipment":
        """All loaded files, and those of the `used` plugins that come from no file or package."""
        known = registry()
        entries = {id(entry.plugin): entry for entry in map(entry_for, used)}.values()
        local = [entry for entry in entries if known.origin(entry) == entry.module]
        try:
            pickled = _pickled([entry.plugin for entry in local]) if local else b""
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            names = " and ".join(f"{entry.kind} '{entry.name}'" for entry in local)
            raise PluginError(
                f"{names} cannot be sent to a worker ({describe(error)}); put it into a .py file, "
                "and load that with load_plugin"
            ) from None
        return cls(tuple(known.files.values()), pickled)

    def unpack(self) -> None:
        for file in self.files:
            load_source(file)
        for plugin in pickle.loads(self.pickled) if self.pickled else ():
            registry().add(plugin)


def _pickled(plugins: list[Any]) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            """A model that is a function would go by its name alone."""
            if isinstance(item, Model) and "function" in vars(item):
                return object.__new__, (type(item),), vars(item)
            return super().reducer_override(item)

    Pickler(buffer := io.BytesIO()).dump(plugins)
    return buffer.getvalue()
