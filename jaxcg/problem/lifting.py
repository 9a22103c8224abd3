"""Lift a caller's function: trace it now, and separate its operations from its numbers.

Python functions read globals, closures and attributes, so their identity is not a safe cache key.
Two that trace to the same operations share a compiled program, which gets their numbers as
arguments.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxcg import pytrees
from jaxcg.backend import internals
from jaxcg.problem import descriptions

_MOST_LITERALS = 256  # Beyond this, as in a long unrolled loop, they stay part of the code.


@dataclasses.dataclass(frozen=True)
class Code:
    description: Hashable
    outputs: Any  # The pytree structure of the outputs.
    jaxpr: Any = dataclasses.field(compare=False)
    # The (equation, operand) index of each literal that is passed as an argument.
    places: tuple[tuple[int, int], ...] = dataclasses.field(compare=False)
    # Whether it uses `custom_jvp` or `custom_vjp`.
    custom_rules: bool = dataclasses.field(compare=False)

    def opened(self) -> Any:
        """The jaxpr, with its literals as its first inputs."""
        jaxpr, equations, added = self.jaxpr, list(self.jaxpr.eqns), []
        for row, column in self.places:
            operands = list(equations[row].invars)
            operands[column] = internals.new_variable(operands[column].aval)
            added.append(operands[column])
            equations[row] = equations[row].replace(invars=operands)
        return internals.rebuilt(jaxpr, [*added, *jaxpr.invars], equations, jaxpr.outvars)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function of pytrees of arrays."""

    code: Code = dataclasses.field(metadata={"static": True})
    numbers: list[Any]

    @property
    def shapes(self) -> Any:
        return jax.tree.unflatten(self.code.outputs, [var.aval for var in self.code.jaxpr.outvars])

    def __call__(self, *inputs: Any) -> Any:
        jaxpr = self.code.opened()
        pairs = zip([*self.numbers, *jax.tree.leaves(inputs)], jaxpr.invars, strict=True)
        outputs = internals.evaluate(jaxpr, [], *(_as(leaf, var.aval) for leaf, var in pairs))
        return jax.tree.unflatten(self.code.outputs, outputs)


def lift(function: Callable[..., Any], *inputs: Any, differentiable: bool = False) -> Program:
    """Trace the function for inputs like these.

    Unless it is `differentiable`, it may share its program with one that has other custom rules.
    """
    traced, consts, shapes = internals.trace(function, *inputs)
    variables = [*traced.constvars, *traced.invars]
    jaxpr = internals.rebuilt(traced, variables, traced.eqns, traced.outvars)
    places = _places(jaxpr)
    description, custom_rules = descriptions.of(jaxpr, frozenset(places), differentiable)
    literals = [jaxpr.eqns[row].invars[column] for row, column in places]
    numbers = [
        *(_array(literal.val, literal) for literal in literals),
        *map(_array, consts, traced.constvars),
    ]
    code = Code(description, jax.tree.structure(shapes), jaxpr, places, custom_rules)
    return Program(code, numbers)


def jaxprs_in(tree: Any) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Program))
    return [node.code.jaxpr for node in nodes if isinstance(node, Program)]


def _places(jaxpr: Any) -> tuple[tuple[int, int], ...]:
    """The literals to pass as arguments. An exponent stays, since x**2.0 compiles to a product."""
    places = tuple(
        (row, column)
        for row, equation in enumerate(jaxpr.eqns)
        for column, operand in enumerate(equation.invars)
        if internals.is_literal(operand) and (equation.primitive.name, column) != ("pow", 1)
    )
    return places if len(places) <= _MOST_LITERALS else ()


def _array(value: Any, atom: Any) -> Any:
    on_host = isinstance(value, int | float | complex) or hasattr(value, "__array__")
    keep = isinstance(value, jax.Array) or not on_host
    return value if keep else np.asarray(value, atom.aval.dtype)


def _as(leaf: Any, aval: Any) -> Any:
    """The leaf in the dtype that was traced. The solver casts all numbers of a method alike."""
    differs = pytrees.is_array(leaf) and leaf.dtype != aval.dtype
    return lax.convert_element_type(leaf, aval.dtype) if differs else leaf
