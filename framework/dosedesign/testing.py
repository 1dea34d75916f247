"""For a plugin's own tests."""

from typing import Any

from dosedesign.lab.authoring.checks import check

__all__ = ["assert_sound"]


def assert_sound(plugin: Any) -> None:
    """Fail, saying what to mend, unless the plugin passes `dosedesign check`."""
    __tracebackhide__ = True
    if faults := check(plugin).faults:
        raise AssertionError("\n".join(f"{f.plugin}, {f.rule}: {f.fault}" for f in faults))
