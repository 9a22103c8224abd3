"""Trace the caller's objective, preconditioner and rules at each call. See `lifting.py`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxcg import pytrees
from jaxcg.backend import internals, modes, sharding, vectors
from jaxcg.backend.vectors import Vector
from jaxcg.directions.parameters import OwnRule
from jaxcg.directions.products import Products
from jaxcg.problem import foreign
from jaxcg.problem.caching import is_jitted
from jaxcg.problem.call import Call, Rules
from jaxcg.problem.conversions import Conversions
from jaxcg.problem.lifting import Program, lift
from jaxcg.problem.objective import Objective, differentiated
from jaxcg.solver.state import Evaluation, no_objective


class Lifted(NamedTuple):
    """An `Objective` after tracing. Its programs take x, `args` and the arrays in `x0`."""

    fun: Program  # Gives the value and the aux, or else a whole `Evaluation`.
    whole: Program | None  # Gives an `Evaluation`, if autodiff of `fun` will not do.
    preconditioner: Program | None
    args: list[Any]
    x0: Any
    jac: bool  # Whether the gradient is the caller's.
    constraints: Program | None

    def evaluate(self, x: Vector) -> Evaluation:
        if self.whole is None and not self.jac:
            return differentiated(self.value, x)
        return self._run(self.whole or self.fun, x)

    def value(self, x: Vector) -> tuple[jax.Array, Any]:
        return self._run(self.fun, x)

    def constraint_values(self, x: Vector) -> Any:
        assert self.constraints is not None
        return self._run(self.constraints, x)

    def precondition(self, gradient: Vector) -> Vector:
        assert self.preconditioner is not None
        return self.preconditioner(gradient)

    def _run(self, program: Program, x: Vector) -> Any:
        return program(x, self.args, pytrees.split(self.x0, pytrees.is_array)[0])


@modes.full_products()
def lifted(call: Call, member: Call | None = None, differentiable: bool = False) -> Call:
    """The call with its functions traced, for the shapes of one member if it is a batch.

    `differentiable` says that more than its gradient may be taken, as under any transformation.
    """
    given, like = call.objective, member or call
    functions = [each for each in (given.fun, given.jac, given.preconditioner) if callable(each)]
    differentiable = differentiable or internals.tracing()
    if all(map(is_jitted, functions)) and not (
        _own_rules(call.rules) or foreign.present(given.args) or given.constraints
    ):
        return call
    x = [_shape(leaf) for leaf in like.start]
    with sharding.mesh_of((x, pytrees.split(like.objective.args, pytrees.is_array)[0])):
        fun, whole, constraints = _lifted_objective(like.objective, x, differentiable)
        preconditioner = lifted_preconditioner(given.preconditioner, given.x0, x)
        value = fun.code.jaxpr.outvars[0].aval
        dtype = vectors.real_dtype(value.dtype, *(leaf.dtype for leaf in x))
        rules = lifted_rules(call.rules, dtype)
    sides: Any = constraints and given.constraints.sides(
        constraints.shapes, dtype, member is not None
    )
    pairs = zip(*map(jax.tree.leaves, (given.args, like.objective.args)), strict=True)
    args = [leaf for leaf, member in pairs if foreign.is_traced(member)]
    objective = Lifted(fun, whole, preconditioner, args, given.x0, bool(given.jac), constraints)
    return call._replace(objective=objective, rules=rules, sides=sides)


def _lifted_objective(
    objective: Objective, x: list[Any], differentiable: bool
) -> tuple[Program, Program | None, Program | None]:
    constants, start = pytrees.split(objective.x0, _is_array)
    arrays, layout = pytrees.split(objective.args, foreign.is_traced)

    def program(part: Callable, converted: bool, conversions: Conversions, rules: bool) -> Program:
        def function(x: Vector, traced: list[Any], constants: list[Any]) -> Any:
            args = foreign.arguments(layout.fill(traced), converted, conversions)
            return part(objective._replace(args=args, x0=start.fill(constants)), x)

        return lift(function, x, arrays, constants, differentiable=rules)

    def checked(part: Callable, converted: bool, rules: bool) -> tuple[Program, Conversions]:
        found = program(part, converted, conversions := Conversions(), rules)
        inputs = found.code.jaxpr.invars[: len(found.numbers) - len(found.code.places)]
        conversions.require_same_meaning(found.code.jaxpr, tables=inputs)
        return found, conversions

    def trace(converted: bool) -> tuple[Program, Program | None]:
        part = Objective.evaluate if objective.jac else Objective.value
        fun, conversions = checked(part, converted, differentiable)
        if objective.jac or not fun.code.custom_rules:
            return fun, None
        return fun, program(Objective.evaluate, converted, conversions, False)

    def constraints(converted: bool) -> Program:
        return checked(Objective.constraint_values, converted, True)[0]

    return (
        *foreign.as_passed_or_converted(trace, objective.args),
        objective.constraints and foreign.as_passed_or_converted(constraints, objective.args),
    )


def lifted_preconditioner(preconditioner: Any, x0: Any, x: list[Any]) -> Program | None:
    """The preconditioner as a function of a vector, and as a pytree."""
    if preconditioner is None or isinstance(preconditioner, Program):
        return preconditioner
    wide = [_shape(leaf, vectors.wide_dtype(leaf.dtype)) for leaf in x]
    return lift(Objective(no_objective, False, False, preconditioner, (), x0).precondition, wide)


def lifted_rules(rules: Rules, dtype: Any) -> Rules:
    scalar = jax.ShapeDtypeStruct((), dtype)
    products = Products(**{field.name: scalar for field in dataclasses.fields(Products)})  # type: ignore[arg-type]

    def one(rule: Any) -> Any:
        if not isinstance(rule, OwnRule):
            return rule
        arrays, layout = pytrees.split(rule, pytrees.is_array)

        def function(arrays: list[Any], scalars: Any, keywords: Any) -> Any:
            return layout.fill(arrays)(*scalars, **keywords)

        inputs = (products, *[scalar] * rule.scalars), dict.fromkeys(rule.keywords, scalar)
        return Partial(_as_rule, lift(function, [scalar] * len(arrays), *inputs), arrays)

    return jax.tree.map(one, rules, is_leaf=_is_own) if _own_rules(rules) else rules


def _as_rule(program: Program, arrays: list[Any], /, *scalars: Any, **keywords: Any) -> Any:
    def as_scalar(term: Any) -> jax.Array:
        return jnp.asarray(term).astype(scalars[0].gg.dtype)

    return jax.tree.map(as_scalar, program(arrays, scalars, keywords))


def _own_rules(rules: Rules) -> bool:
    return any(map(_is_own, jax.tree.leaves(rules, is_leaf=_is_own)))


def _is_own(node: Any) -> bool:
    return isinstance(node, OwnRule)


def _is_array(leaf: Any) -> bool:
    return pytrees.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _shape(leaf: Any, dtype: Any = None) -> jax.ShapeDtypeStruct:
    """The type that the solver gives such a leaf, which is never weak."""
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype if dtype is None else dtype)
    return jax.ShapeDtypeStruct(leaf.shape, dtype, sharding=sharding.explicit(leaf))
