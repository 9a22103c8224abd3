"""A caller's function as it is now: its operations on one side, and all its numbers on the other.

Python functions read globals, closures and attributes, so their identity says nothing. Two that
trace to the same operations share a compiled program, which gets their numbers as arguments.
"""

import dataclasses
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxcg import pytrees

_MOST_LITERALS = 256  # Beyond this, as in a long unrolled loop, they stay part of the code.
_SMALL = 4096  # An array of an inner `jit` with more entries is known by its identity.
_OWN_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"
_RULES = "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"

_descriptions: "weakref.WeakKeyDictionary[Any, tuple[Hashable, bool]]" = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Code:
    description: Hashable
    outputs: Any  # Their structure.
    jaxpr: Any = dataclasses.field(compare=False)
    places: tuple[tuple[int, int], ...] = dataclasses.field(compare=False)  # Of the literals.
    # A rule for a derivative is a Python function, which the description cannot see into.
    own_derivatives: bool = dataclasses.field(compare=False)

    def opened(self) -> Any:
        """The jaxpr, with its literals as its first inputs."""
        equations, added = list(self.jaxpr.eqns), []
        for row, column in self.places:
            operands = list(equations[row].invars)
            operands[column] = Var(operands[column].aval)
            added.append(operands[column])
            equations[row] = equations[row].replace(invars=operands)
        return _with_inputs(self.jaxpr, added, equations)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    """A traced function of pytrees of arrays."""

    code: Code = dataclasses.field(metadata={"static": True})
    numbers: list[Any]

    def __call__(self, *inputs: Any) -> Any:
        jaxpr = self.code.opened()
        pairs = zip([*self.numbers, *jax.tree.leaves(inputs)], jaxpr.invars, strict=True)
        outputs = jax.core.eval_jaxpr(jaxpr, [], *(_as(leaf, var.aval) for leaf, var in pairs))
        return jax.tree.unflatten(self.code.outputs, outputs)


def lift(function: Callable[..., Any], *inputs: Any) -> Program:
    """Trace the function for inputs like these."""
    traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*inputs)
    jaxpr = _with_inputs(traced.jaxpr, traced.jaxpr.constvars, traced.jaxpr.eqns)
    places = _places(jaxpr)
    description, own_derivatives = _described(jaxpr, frozenset(places))
    literals = [jaxpr.eqns[row].invars[column] for row, column in places]
    numbers = [
        *(_array(literal.val, literal) for literal in literals),
        *map(_array, traced.consts, traced.jaxpr.constvars),
    ]
    code = Code(description, jax.tree.structure(shapes), jaxpr, places, own_derivatives)
    return Program(code, numbers)


def jaxprs_in(tree: Any) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Program))
    return [node.code.jaxpr for node in nodes if isinstance(node, Program)]


def _with_inputs(jaxpr: Any, first: list[Any], equations: list[Any]) -> Any:
    names = jaxpr.debug_info._replace(arg_names=None)
    return Jaxpr([], [*first, *jaxpr.invars], jaxpr.outvars, equations, jaxpr.effects, names)


def _places(jaxpr: Any) -> tuple[tuple[int, int], ...]:
    """The literals to pass as arguments. An exponent stays, since x**2.0 compiles to a product."""
    places = tuple(
        (row, column)
        for row, equation in enumerate(jaxpr.eqns)
        for column, operand in enumerate(equation.invars)
        if isinstance(operand, Literal) and (equation.primitive.name, column) != ("pow", 1)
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


def _described(jaxpr: Any, lifted: frozenset[tuple[int, int]]) -> tuple[Hashable, bool]:
    """All that decides what a jaxpr computes, and whether it has rules for derivatives."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = {var: place for place, var in enumerate(inputs)}
    rows: list[Any] = [tuple(var.aval for var in inputs)]
    own_derivatives = False

    def operand(atom: Any, passed: bool = False) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, None if passed else np.asarray(atom.val).tobytes()
        return names[atom]

    def parameter(value: Any) -> Hashable:
        nonlocal own_derivatives
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = getattr(value, "jaxpr", value)
            if inner not in _descriptions:
                _descriptions[inner] = _described(inner, frozenset())
            description, found = _descriptions[inner]
            own_derivatives |= found
            return description, tuple(map(_constant, getattr(value, "consts", ())))
        if type(value) in (tuple, list):
            return tuple(map(parameter, value))
        try:
            hash(value)
        except TypeError:
            return _constant(value)
        return value

    for row, equation in enumerate(jaxpr.eqns):
        ruled = equation.primitive.name in _OWN_DERIVATIVES
        own_derivatives |= ruled
        given = [item for item in equation.params.items() if not (ruled and item[0] in _RULES)]
        if equation.primitive.name == "debug_callback":
            given = [(name, _unwrapped(value)) for name, value in given]
        rows += (
            equation.primitive,
            tuple(operand(atom, (row, i) in lifted) for i, atom in enumerate(equation.invars)),
            tuple((name, parameter(value)) for name, value in given),
        )
        for var in equation.outvars:
            names[var] = len(names)
    return _Hashed((*rows, tuple(map(operand, jaxpr.outvars)))), own_derivatives


def _unwrapped(value: Any) -> Any:
    """JAX wraps a debugging callback anew at each trace. What the wrapper holds is the same."""
    if not isinstance(value, types.FunctionType):
        return value
    held = [cell.cell_contents for cell in value.__closure__ or ()]
    return value.__code__, [list(each.items()) if type(each) is dict else each for each in held]


def _constant(value: Any) -> Hashable:
    readable = pytrees.is_array(value) and not isinstance(value, jax.core.Tracer)
    if readable and value.size <= _SMALL and not jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.shape, value.dtype, np.asarray(value).tobytes()
    return _Same(value)


class _Same:
    """Equal only for the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


class _Hashed:
    """A long description, whose hash is worked out once."""

    def __init__(self, value: Hashable) -> None:
        self.value, self._hash = value, hash(value)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hashed) and other.value == self.value
