"""From the outcomes' families, the correlation and [joint] to independent blocks of outcomes."""

from collections.abc import Mapping

import numpy as np

from dosedesign.base.arrays import Array
from dosedesign.base.errors import InputError
from dosedesign.contracts.laws import Family, JointLaw
from dosedesign.contracts.registry import (
    DEFAULT_FAMILY,
    DEFAULT_JOINT_LAW,
    find_joint_law,
    registry,
)
from dosedesign.contracts.response import Block, Response


def response_of(
    families: Mapping[str, Family], correlation: Array, joint: JointLaw | None, known: set[str]
) -> Response:
    """The stated joint law takes its outcomes, and the default one any others that are correlated.

    Normal outcomes always have a correlation to estimate, even if it is assumed to be 0.
    """
    names, blocks, left = list(families), [], dict(families)
    explained = np.eye(len(names), dtype=bool)

    def join(law: JointLaw, candidates: Mapping[str, Family]) -> bool:
        members = list(law.outcomes(candidates))
        if len(members) < 2:
            return False
        indices = np.ix_(*[[names.index(name) for name in members]] * 2)
        explained[indices] |= law.correlated
        own = {name: left.pop(name) for name in members}
        blocks.append(Block.of(members, law.of(own, correlation[indices]), known))
        return True

    if joint is not None and not join(joint, left):
        raise InputError(f"'{joint.name}' does not fit {_listed(families)}. {_choices()}", "joint")
    related = dict(zip(names, np.count_nonzero(correlation, axis=1) > 1, strict=True))
    candidates = {n: f for n, f in left.items() if related[n] or f.name == DEFAULT_FAMILY}
    if len(candidates) > 1:
        join(find_joint_law(DEFAULT_JOINT_LAW), candidates)
    for pair in np.argwhere((correlation != 0) & ~explained)[:1]:
        two = {names[index]: families[names[index]] for index in pair}
        remedy = "Leave it out, or give a matrix with 0 for that pair"
        if joint is not None and not joint.correlated:
            remedy = f"'{joint.name}' takes none. {remedy}"
        raise InputError(
            f"no joint law here correlates {_listed(two)}. {remedy}. {_choices()}", "correlation"
        )
    blocks += [Block.of([name], family, known) for name, family in left.items()]
    return Response(blocks)


def _listed(families: Mapping[str, Family]) -> str:
    return " and ".join(f"{name} ({family.name})" for name, family in families.items())


def _choices() -> str:
    laws = (f"{entry.name}, for {entry.plugin.takes}" for entry in registry().entries("joint"))
    return f"The joint laws are: {'; '.join(laws)}. Other outcomes are independent"
