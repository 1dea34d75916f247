"""Matching names as people type them."""

import functools
import unicodedata
from collections.abc import Collection

from dosedesign.base.errors import InputError

_FROM_DOSEFINDING = {
    "maxeff": ("", "max_effect, a key of the outcome beside its parameters"),
    "placeff": ("", "placebo, a key of the outcome beside its parameters"),
    "sigemax": ("", "the model sigmoid-emax"),
    "linlog": ("", "the model log-linear"),
    "betamod": ("", "the model beta"),
    "dopt": ("D", "the criterion D"),
    "td": ("target-dose", "the criterion target-dose, with delta"),
    "ed": ("target-dose", "the criterion target-dose, with fraction"),
    "dopt&td": ("compound", "the criterion compound, with the parts D and target-dose"),
    "h": ("hill", "hill"),
    "off": ("offset", "offset"),
    "scal": ("scale", "scale"),
    "nold": ("", "enrolled, in [allocation]"),
    "lowbnd": ("", "min, in the limits of [allocation]"),
    "uppbnd": ("", "max, in the limits of [allocation]"),
}
"""For each name: ours, if the hint holds only where that is a choice; and the hint."""


@functools.lru_cache(maxsize=1024)
def canonical(name: str) -> str:
    """The spelling under which `Michaelis_Menten` and `michaelis-menten` are one name."""
    folded = unicodedata.normalize("NFKC", name).casefold().replace("\N{EN DASH}", "-")
    return "-".join(folded.replace("_", " ").split())


def suggestion(name: str, known: Collection[str]) -> str:
    """The remedy for an unknown name: the nearest known one, and the list."""
    import difflib

    ours, hint = _FROM_DOSEFINDING.get(canonical(name), ("", ""))
    if hint and (not ours or ours in known):
        return f"that is DoseFinding's name; here it is {hint}"
    spellings = {canonical(candidate): candidate for candidate in known}
    nearest = difflib.get_close_matches(canonical(name), spellings, n=1)
    if not known:
        return "there is none to choose from"
    listing = ", ".join(known)
    if nearest:
        return f"did you mean '{spellings[nearest[0]]}'? The choices are: {listing}"
    return f"the choices are: {listing}"


def resolve(name: str, known: Collection[str], kind: str) -> str:
    """The known name that `name` stands for. An exact match wins, so `E` and `e` can coexist."""
    if name in known:
        return name
    matches = [candidate for candidate in known if canonical(candidate) == canonical(name)]
    if len(matches) != 1:
        raise InputError(f"unknown {kind} '{name}'; {suggestion(name, known)}")
    return matches[0]
