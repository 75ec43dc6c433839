"""The arithmetic of a BIfTI `func`. It is parsed here and never reaches Python's evaluator."""

import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from pdgx.errors import PdgxError

MAX_LENGTH = 500
MAX_DEPTH = 32
VARIABLES = ("x", "x_min", "x_max", "x_mean", "x_std")
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"

_TOKEN = re.compile(rf"{NUMBER}|\w+|\S")
_LEVELS = ({"+": operator.add, "-": operator.sub}, {"*": operator.mul, "/": operator.truediv})


def evaluate(text: str, variable: Callable[[str], Any], place: str) -> Any:
    """The value of `text`, where `variable` gives the value of each of `VARIABLES` that it uses."""

    def refusal(cause: str) -> PdgxError:
        return PdgxError(f"{place}: func {text[:60]!r} {cause}; use numbers, + - * /, ( ) and {', '.join(VARIABLES)}.")

    if len(text) > MAX_LENGTH:
        raise refusal(f"is longer than the limit of {MAX_LENGTH} characters")
    tokens = ["", *reversed(_TOKEN.findall(text))]

    def unexpected(token: str) -> PdgxError:
        return refusal(f"has an unexpected {token!r}" if token else "ends too early")

    def chain(level: int, depth: int) -> Any:
        if level == len(_LEVELS):
            return operand(depth)
        value = chain(level + 1, depth)
        while tokens[-1] in _LEVELS[level]:
            value = _LEVELS[level][tokens.pop()](value, chain(level + 1, depth))
        return value

    def operand(depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise refusal(f"is nested past the limit of {MAX_DEPTH}")
        token = tokens.pop()
        if token in ("+", "-"):
            return operand(depth + 1) * (-1 if token == "-" else 1)
        if token == "(":
            value = chain(0, depth + 1)
            if (closing := tokens.pop()) != ")":
                raise unexpected(closing)
            return value
        if token in VARIABLES:
            return variable(token)
        if re.fullmatch(NUMBER, token):
            return np.float64(token)
        raise unexpected(token)

    with np.errstate(all="ignore"):  # what is not finite is refused by the field that takes it
        value = chain(0, 0)
    if tokens[-1]:
        raise unexpected(tokens[-1])
    return value
