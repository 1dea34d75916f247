"""Writing a new plugin package."""

import keyword
import re
import shutil
import tempfile
from pathlib import Path
from string import Template

from dosedesign import plugin
from dosedesign.base.errors import InputError
from dosedesign.base.files.text import FilePath
from dosedesign.base.names import canonical, resolve
from dosedesign.contracts.registry import KINDS, registry

_TEMPLATES = Path(__file__).parent / "templates"


def new(kind: str, name: str, directory: FilePath = ".") -> Path:
    """Write a package with one working plugin of this kind, and return its folder."""
    kind = resolve(kind, KINDS, "kind of plugin")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]{0,30}([-_][A-Za-z0-9]{1,30}){0,5}", name):
        raise InputError(
            f"'{name}' cannot name a package; use letters, digits and hyphens, "
            "starting with a letter"
        )
    module = "dosedesign_" + canonical(name).replace("-", "_")
    for entry in registry().entries():
        if (entry.kind, canonical(entry.name)) == (kind, canonical(name)) or entry.module.partition(
            "."
        )[0] == module:
            raise InputError(
                f"the name '{name}' is taken by {registry().origin(entry)}; choose another"
            )
    folder = Path(directory) / name
    if folder.exists():
        raise InputError("already exists; choose another name, or remove it", source=str(folder))
    title = "".join(part.capitalize() for part in canonical(name).split("-"))
    reserved = keyword.iskeyword(title) or title in plugin.__all__
    words = {
        "kind": kind,
        "name": name,
        "module": module,
        "Class": f"My{title}" if reserved else title,
    }
    files = {
        "pyproject.toml": "pyproject",
        "README.md": "readme",
        f"src/{module}/__init__.py": kind,
        f"tests/test_{module}.py": "test",
    }
    try:
        with tempfile.TemporaryDirectory(dir=directory) as scratch:
            for path, template in files.items():
                target = Path(scratch, name, path)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_text(
                    Template((_TEMPLATES / f"{template}.txt").read_text()).substitute(words)
                )
            shutil.move(Path(scratch, name), folder)
    except OSError as error:
        raise InputError(
            f"cannot be written ({error.strerror}); choose another place", source=str(folder)
        ) from None
    return folder
