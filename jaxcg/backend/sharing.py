"""Keep XLA's CPU backend from recomputing shared values in many kernels.

It makes a kernel for each result, and repeats in it all the cheap operations that lead there. In a
batch that takes most of the time. So the values that many kernels need are put behind a barrier.
"""

import collections
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import internals, target

T = TypeVar("T")
Var = Any

_MANY_KERNELS = 3
_MUCH_WORK = 5  # The fewest operations leading to a value that make it worth a barrier.
_BARRIERS_HOLD = jax.__version_info__ >= (0, 12)
_CHEAP = re.compile(
    "abs|add|and|broadcast_in_dim|convert_element_type|eq|ge|gt|integer_pow|is_finite|jit|le|lt|"
    "max|min|mul|ne|neg|not|or|select_n|sign|sub"
)


def shared(function: Callable[..., T]) -> Callable[..., T]:
    def with_barriers(*inputs: Any) -> T:
        if target.current().kind != "cpu":
            return function(*inputs)
        jaxpr, consts, shapes = internals.trace(lambda: function(*inputs))
        outputs = internals.evaluate(_rewritten(jaxpr), consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return with_barriers


def _rewritten(jaxpr: Any) -> Any:
    chosen, equations = _worth_keeping(internals.opened(jaxpr)), []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            body = _rewritten(equation.params["body_jaxpr"])
            equation = equation.replace(params=equation.params | {"body_jaxpr": body})
        elif equation.outvars and (kept := equation.outvars[0]) in chosen:
            made = internals.new_variable(kept.aval)
            equations.append(equation.replace(outvars=[made]))
            equation = (
                jax.make_jaxpr(_once)(kept.aval).eqns[0].replace(invars=[made], outvars=[kept])
            )
        equations.append(equation)
    return internals.with_equations(jaxpr, equations)


def _worth_keeping(jaxpr: Any) -> set[Var]:
    cheap = [
        each
        for each in jaxpr.eqns
        if _CHEAP.fullmatch(each.primitive.name) and len(each.outvars) == 1
    ]
    leads_to: dict[Var, set[Var]] = {}
    for equation in cheap:
        behind = (leads_to.get(var, ()) for var in _variables(equation.invars))
        leads_to[equation.outvars[0]] = set(equation.outvars).union(*behind)

    kernels: dict[Var, set[Any]] = collections.defaultdict(set)
    for var in _variables(jaxpr.outvars):
        kernels[var].add(var)
    chosen = set()
    for equation in reversed(jaxpr.eqns):
        into: set[Any] = {id(equation)}
        if equation.outvars and (var := equation.outvars[0]) in leads_to:
            if len(kernels[var]) >= _MANY_KERNELS and len(leads_to[var]) >= _MUCH_WORK:
                chosen.add(var)
            else:
                into = kernels[var]
        for var in _variables(equation.invars):
            kernels[var] |= into
    return chosen


def _variables(atoms: list[Any]) -> list[Var]:
    return [atom for atom in atoms if not internals.is_literal(atom)]


@jax.jit
def _once(value: jax.Array) -> jax.Array:
    if _BARRIERS_HOLD or value.dtype != bool:
        return lax.optimization_barrier(value)
    # Before JAX 0.12 a barrier is dropped too early, but a square root is never repeated.
    return jnp.sqrt(value.astype("float32")) > 0.5
