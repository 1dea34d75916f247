"""Parameters that are another outcome's, written as `ed50 = "efficacy.ed50"`."""

from collections.abc import Mapping
from typing import TypeAlias

from dosedesign.base.errors import InputError, under
from dosedesign.base.names import resolve
from dosedesign.contracts.model import free_parameters
from dosedesign.trial.problem.outcome import Outcome

Address: TypeAlias = tuple[str, str]
"""An outcome and one of its parameters, or "control" and an outcome."""


def sources(outcomes: Mapping[str, Outcome]) -> dict[Address, Address]:
    """For each parameter that names another, the one that has the number."""
    named = {
        (name, key): value
        for name, outcome in outcomes.items()
        for key, value in outcome.parameters.items()
        if isinstance(value, str)
    }
    if not named:
        return {}
    addresses = {
        f"{n}.{key}": (n, key) for n, outcome in outcomes.items() for key in outcome.parameters
    }
    found = {}
    for address in named:
        with under("outcomes.{}.parameters.{}".format(*address)):
            chain = [address]
            while chain[-1] in named:
                if "." not in named[chain[-1]]:
                    raise InputError(
                        f'must be a number, or another parameter as in "efficacy.ed50", '
                        f"not {named[chain[-1]]!r}"
                    )
                source = addresses[resolve(named[chain[-1]], addresses, "parameter")]
                if source in chain:
                    raise InputError("refers back to itself; give one of the parameters a number")
                chain.append(source)
            if is_estimated(outcomes, chain[-1]) and not is_estimated(outcomes, address):
                raise InputError(
                    "is not estimated here, but is where it has its number; make both known"
                )
            found[address] = chain[-1]
    return found


def is_estimated(outcomes: Mapping[str, Outcome], address: Address) -> bool:
    outcome, key = outcomes[address[0]], address[1]
    return key in free_parameters(outcome.shape) and key not in outcome.known
