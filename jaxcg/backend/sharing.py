"""Keep XLA's CPU backend from working out the same thing again and again.

It makes a kernel for each result, and repeats in it all the cheap work that leads there. In a
batch that is most of the time. So the values that many kernels need are put behind a barrier.
"""

import collections
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Var

from jaxcg.backend import target

T = TypeVar("T")

_MANY_KERNELS = 3
_MUCH_WORK = 5  # Operations on the way to a value.
_BARRIERS_HOLD = jax.__version_info__ >= (0, 12)
_CHEAP = re.compile(
    "abs|add|and|broadcast_in_dim|convert_element_type|eq|ge|gt|integer_pow|is_finite|jit|le|lt|"
    "max|min|mul|ne|neg|not|or|select_n|sign|sub"
)


def shared(function: Callable[..., T]) -> Callable[..., T]:
    def with_barriers(*inputs: Any) -> T:
        if target.current().kind != "cpu":
            return function(*inputs)
        traced, shapes = jax.make_jaxpr(lambda: function(*inputs), return_shape=True)()
        outputs = jax.core.eval_jaxpr(_rewritten(traced.jaxpr), traced.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return with_barriers


def _rewritten(jaxpr: Any) -> Any:
    chosen, equations = _worth_keeping(jaxpr), []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            body = equation.params["body_jaxpr"]
            body = ClosedJaxpr(_rewritten(body.jaxpr), body.consts)
            equation = equation.replace(params=equation.params | {"body_jaxpr": body})
        elif equation.outvars and (kept := equation.outvars[0]) in chosen:
            made = Var(kept.aval)
            equations.append(equation.replace(outvars=[made]))
            equation = (
                jax.make_jaxpr(_once)(kept.aval).eqns[0].replace(invars=[made], outvars=[kept])
            )
        equations.append(equation)
    return jaxpr.replace(eqns=equations)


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
    return [atom for atom in atoms if isinstance(atom, Var)]


@jax.jit
def _once(value: jax.Array) -> jax.Array:
    if _BARRIERS_HOLD or value.dtype != bool:
        return lax.optimization_barrier(value)
    # Before JAX 0.12 a barrier is dropped too early, but a square root is never repeated.
    return jnp.sqrt(value.astype("float32")) > 0.5
