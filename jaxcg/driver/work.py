"""Rough measures of a traced function, from the shapes in it."""

import math
from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Any

import jax.extend

_SPEED_OF_PRODUCTS = 4  # The terms of a matrix product that take as long as one plain operation.


def operations(jaxpr: Any) -> float:
    """Its cost in operations on single numbers. A `while` loop counts as one trip."""
    return sum(repeats * _cost(equation) for equation, repeats in _equations(jaxpr))


def widest(jaxpr: Any, own_data: Sequence[bool]) -> int:
    """The size of the largest array that depends on x or on the data that are marked."""
    own = {id(var): _size(var) for var in (*jaxpr.invars, *compress(jaxpr.constvars, own_data))}
    for equation in jaxpr.eqns:
        if any(id(var) in own for var in equation.invars):
            own |= {id(var): _size(var) for var in equation.outvars}
    return max(own.values())


def _equations(jaxpr: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    for equation in jaxpr.eqns:
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        for each in inner:
            yield from _equations(each, repeats * equation.params.get("length", 1))
        if not inner:
            yield equation, repeats


def _cost(equation: Any) -> float:
    made, name = sum(map(_size, equation.outvars)), equation.primitive.name
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        terms = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    elif name == "conv_general_dilated":
        kernel, features = equation.invars[1], equation.params["dimension_numbers"].rhs_spec[0]
        terms = _size(kernel) // max(1, kernel.aval.shape[features])
    else:
        return made
    return made * terms / _SPEED_OF_PRODUCTS


def _size(var: Any) -> int:
    return math.prod(getattr(var.aval, "shape", ()))
