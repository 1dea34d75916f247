"""Functions of the dose as graphs of a few operations, with exact derivatives."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

from flint import arb

from dosedesign.trial.formulas.operations import Step

Operand: TypeAlias = "Node | arb | float"


class Node:
    """An operation on other nodes; or the dose, or a number. A parameter is a number's own node."""

    __slots__ = ("number", "operands", "operation")

    def __init__(self, operation: str, *operands: Operand, number: Any = 0) -> None:
        self.operation, self.operands = operation, tuple(map(node, operands))
        self.number = arb(number)

    def __add__(self, other: Operand) -> "Node":
        other = node(other)
        return other if self is ZERO else self if other is ZERO else Node("add", self, other)

    def __mul__(self, other: Operand) -> "Node":
        other = node(other)
        if self is ZERO or other is ZERO:
            return ZERO
        return other if self is ONE else self if other is ONE else Node("multiply", self, other)

    def __neg__(self) -> "Node":
        return self * -1

    def __sub__(self, other: Operand) -> "Node":
        return self + -node(other)

    def __truediv__(self, other: Operand) -> "Node":
        return self * node(other) ** -1

    def __pow__(self, other: Operand) -> "Node":
        return Node("power", self, other)


def node(value: Operand) -> Node:
    return value if isinstance(value, Node) else Node("number", number=value)


DOSE, ZERO, ONE = Node("dose"), node(0), node(1)


def total(terms: Iterable[Node]) -> Node:
    return sum(terms, ZERO)


def exp(x: Node) -> Node:
    return Node("exp", x)


def log(x: Node) -> Node:
    return Node("log", x)


def where(condition: Node, above: Node, below: Node) -> Node:
    """One branch where the condition is above 0, and the other where it is below."""
    return above if above is below else Node("where", condition, above, below)


FUNCTIONS: Mapping[str, Callable[..., Node]] = {
    "+": Node.__add__,
    "-": Node.__sub__,
    "unary -": Node.__neg__,
    "*": Node.__mul__,
    "/": Node.__truediv__,
    "^": Node.__pow__,
    "exp": exp,
    "expm1": lambda x: Node("expm1", x),
    "log": log,
    "ln": log,
    "log1p": lambda x: log(x + 1),
    "log2": lambda x: log(x) / log(node(2)),
    "log10": lambda x: log(x) / log(node(10)),
    "sqrt": lambda x: x**0.5,
    "abs": lambda x: where(x, x, -x),
    "sin": lambda x: Node("sin", x),
    "cos": lambda x: Node("cos", x),
    "tan": lambda x: Node("sin", x) / Node("cos", x),
    "atan": lambda x: Node("atan", x),
    "sinh": lambda x: (exp(x) - exp(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "tanh": lambda x: ONE - node(2) / (exp(x * 2) + 1),
    "pnorm": lambda x: Node("erfc", -x / node(2) ** 0.5) / 2,
    "min": lambda x, y: where(y - x, x, y),
    "max": lambda x, y: where(x - y, x, y),
}

_PARTIALS: Mapping[str, Callable[..., tuple[Node, ...]]] = {
    "add": lambda z, x, y: (ONE, ONE),
    "multiply": lambda z, x, y: (y, x),
    "chain": lambda z, x, y: (y, x),
    "power": lambda z, x, y: (y * x ** (y - 1), Node("power_log", x, y)),
    # x^y log x is an operation of its own, since it is bounded near 0 where its factors are not.
    "power_log": lambda z, x, y: (y * Node("power_log", x, y - 1) + x ** (y - 1), z * log(x)),
    "exp": lambda z, x: (z,),
    "expm1": lambda z, x: (exp(x),),
    "log": lambda z, x: (x**-1,),
    "sin": lambda z, x: (Node("cos", x),),
    "cos": lambda z, x: (-Node("sin", x),),
    "atan": lambda z, x: ((x**2 + 1) ** -1,),
    "erfc": lambda z, x: (exp(-(x**2)) * (-2 / arb.pi().sqrt()),),
}
"""Each operation's derivatives in its operands x and y, given its result z."""


def from_steps(steps: Iterable[Step], names: Mapping[str, Node]) -> Node:
    """A parsed formula."""
    stack: list[Node] = []
    for kind, name, number in steps:
        if kind == "apply":
            count = FUNCTIONS[name].__code__.co_argcount
            stack[-count:] = [FUNCTIONS[name](*stack[-count:])]
        else:
            stack.append(names[name] if kind == "name" else node(number))
    return stack[0]


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """All nodes that the outputs need, each after its operands."""
    done: dict[Node, None] = {}
    waiting = list(outputs)
    while waiting:
        missing = [each for each in waiting[-1].operands if each not in done]
        if missing:
            waiting += missing
        else:
            done[waiting.pop()] = None
    return list(done)


def kinks_of(order: Iterable[Node]) -> dict[Node, tuple[object, int]]:
    """For each node a key and a sign. Nodes with one key are equal, but for their signs.

    So min(dose, k) and max(k - dose, 0) are known to change sides together.
    """
    atoms: dict[object, int] = {}
    terms: dict[Node, dict[int, int]] = {}
    kinks: dict[Node, tuple[object, int]] = {}
    for each in order:
        parts, last = [terms[operand] for operand in each.operands], each.operands[-1:]
        if each.operation == "add":
            own = {
                atom: sum(part.get(atom, 0) for part in parts) for part in parts for atom in part
            }
        elif (
            each.operation == "multiply" and last[0].operation == "number" and last[0].number == -1
        ):
            own = {atom: -count for atom, count in parts[0].items()}
        elif each.operation == "number" and each.number.is_zero():
            own = {}
        else:
            number = each.number.man_exp() if each.number.is_exact() else each
            shape = each.operation, number, *(kinks[operand] for operand in each.operands)
            own = {atoms.setdefault(shape, len(atoms)): 1}
        sign = -1 if own and own[min(own)] < 0 else 1
        terms[each] = own
        kinks[each] = frozenset((atom, sign * count) for atom, count in own.items()), sign
    return kinks


def _chain(outer: Node, inner: Node) -> Node:
    """A root of a constant is constant, although its slope at 0 is infinite.

    So this product is 0 if `inner` is 0 all over a piece. At a single dose that shows nothing.
    """
    return outer * inner if inner is ZERO or inner is ONE else Node("chain", outer, inner)


def gradient(function: Node, variables: Iterable[Node]) -> list[Node]:
    """Its derivative in each variable, which is `DOSE` or a parameter."""
    order, derivatives = in_order([function]), []
    partials = {
        each: _PARTIALS[each.operation](each, *each.operands)
        for each in order
        if each.operation in _PARTIALS
    }
    for variable in variables:
        slopes: dict[Node, Node] = {}
        for each in order:
            inner = [slopes[operand] for operand in each.operands]
            if each.operation == "where":
                slopes[each] = where(each.operands[0], *inner[1:])
            elif each in partials:
                product = _chain if each.operation in ("power", "power_log") else Node.__mul__
                slopes[each] = total(map(product, partials[each], inner))
            else:
                slopes[each] = ONE if each is variable else ZERO
        derivatives.append(slopes[function])
    return derivatives
