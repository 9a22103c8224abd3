"""A solve whose derivatives come from the implicit function theorem, not from its iterations."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg import pytrees
from jaxcg.backend import internals, joining, modes, vectors
from jaxcg.backend.joining import Join
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.derivatives import approximate, finite, hessian, kkt, local, tangents
from jaxcg.derivatives.active import Active
from jaxcg.derivatives.local import Local
from jaxcg.derivatives.options import Approximate
from jaxcg.problem.traced import Inputs, Problem
from jaxcg.solver import lagrangian
from jaxcg.solver.box import without
from jaxcg.solver.result import Result
from jaxcg.solver.state import Estimate

Solve = Callable[[Inputs], Result]

_OF_REFERENCES = re.compile("(Read|Write|Accum|InternalMutableArray)Effect")
_NO_DERIVATIVE = (
    "A solve has no derivative if its objective uses a jax.Ref. Pass ref[...] in args instead."
)


def differentiable(
    problem: Problem, inputs: Inputs, options: Approximate | None, solve: Solve
) -> Result:
    """`solve(inputs)`, which makes the gradient of the problem's objective vanish.

    A solution depends on the data and the bounds alone. Without `options` its derivative is exact.
    """
    # JAX cannot batch a tangent without its primal, so the solve must seem to depend on these.
    for number in jax.tree.leaves(options):
        cap = inputs.limits.maxiter + 0 * (number > 0).astype("int32")
        inputs = inputs._replace(limits=dataclasses.replace(inputs.limits, maxiter=cap))
    if any(_OF_REFERENCES.fullmatch(name) for name, _ in internals.effects(problem.evaluate.jaxpr)):
        # JAX allows no `Ref` in a custom rule.
        arrays, layout = pytrees.split(inputs, pytrees.is_array)
        result: Any = solve(layout.fill(_constant(arrays)))
    else:
        # Under `jit`, the rule need not trace the solve again.
        result = _implicit(jax.jit(solve), problem, inputs, options)
    return dataclasses.replace(result, state=result.state[0]) if options else result


@jax.custom_jvp
def _constant(arrays: list[Any]) -> list[Any]:
    return arrays


@_constant.defjvp
def _constant_jvp(*_: Any) -> Any:
    raise TypeError(_NO_DERIVATIVE)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _implicit(solve: Solve, _: Problem, inputs: Inputs, __: Approximate | None) -> Result:
    return solve(inputs)


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(solve: Solve, problem: Problem, primals: Any, changes: Any) -> tuple[Any, Any]:
    (inputs, options), dots = primals, changes[0]
    with modes.broadcasting(), modes.full_products():
        result = _implicit(solve, problem, inputs, options)
        rule = functools.partial(_approximate, options) if options else _exact
        given = problem, inputs, dots, result
        moving = rule(*(kkt.subproblem(*given) if problem.constrained else given))
    return result, dataclasses.replace(jax.tree.map(tangents.no_change, result), **moving)


def _exact(problem: Problem, inputs: Inputs, dots: Inputs, result: Result) -> dict[str, Any]:
    """The derivatives of a failed solve are NaN, also with respect to its start."""
    at = _at_solution(problem, inputs, dots, result)
    x_dot, value_dot = at.moved(dots, hessian.solve)
    from_start = [0 * dot for dot in tangents.filled(dots.start, at.x)]
    ignored: Any = sum(leaf.real.sum().astype(result.fun.dtype) for leaf in from_start)
    x_dot = _if_solved(result.success, tangents.tied(ignored, x_dot))
    return at.fields(result, dots, x_dot, _if_solved(result.success, [value_dot + ignored])[0])


def _approximate(
    options: Approximate, problem: Problem, inputs: Inputs, dots: Inputs, result: Any
) -> dict[str, Any]:
    dots = finite.parts(dots)
    at = _at_solution(problem, inputs, dots, result)
    usable = jnp.isfinite(result.fun) & finite.has_hessian(at.around())
    own = {name: getattr(at.inputs, name) for name in ("data", "forward", "box")}, at.x, at.active
    data, x, active = finite.borrowed(usable, own)
    at = at._replace(inputs=at.inputs._replace(**data), x=x, active=active)
    solve = functools.partial(approximate.solve, options, inputs, result)
    return finite.parts(at.fields(result, dots, *at.moved(dots, solve, result.state[1])), usable)


class _Solution(NamedTuple):
    problem: Problem
    inputs: Inputs
    x: Vector
    active: Active | None = None
    of_bounds: Vector | None = None  # How the active unknowns move with their bounds.

    def around(self, estimate: Estimate | None = None) -> Local:
        return local.around(self.problem, self.inputs, self.x, self.active, self.join, estimate)

    @property
    def join(self) -> Join:
        """Differences take their steps from the size of each array, so its leaves stay apart."""
        if self.problem.forward is not None or self.problem.constrained:
            return joining.of_none(self.x)
        return joining.plan(self.x, self.inputs.method.dense)

    def moved(
        self,
        dots: Inputs,
        solve: Callable[[Local, Vector], Vector],
        estimate: Estimate | None = None,
    ) -> tuple[Vector, Scalar]:
        """The tangents of x and of the least value.

        The gradient of the free variables vanishes at a minimum, so the second needs no solve.
        """
        problem, inputs, x, active, of_bounds = self
        # JAX transposes a linear solve only if each leaf of its right side depends on a tangent.
        tied = functools.partial(tangents.tied, tangents.zero(dots))
        direct = tangents.of_evaluation(problem, x, inputs, dots, of_bounds)
        change = without(active.mask, direct.gradient) if active else direct.gradient
        join = self.join
        target = local.real(tied([-leaf for leaf in join.together(change)]))
        x_dot = join.apart(local.from_real(solve(self.around(estimate), target), join.together(x)))
        if active:
            x_dot = active.pick(of_bounds or vectors.zeros_like(x), x_dot)
        return x_dot, tied([direct.value])[0]

    def fields(self, _: Result, dots: Inputs, x_dot: Vector, value_dot: Scalar) -> dict[str, Any]:
        """The tangents of a result."""
        total = tangents.of_evaluation(self.problem, self.x, self.inputs, dots, x_dot)
        jac = [leaf.conj() for leaf in total.gradient]
        return {"x": x_dot, "fun": value_dot, "jac": jac, "aux": total.aux}


class _Constrained(_Solution):
    """The minimum of the last subproblem. Its multipliers move as a further unknown."""

    def moved(
        self,
        dots: Inputs,
        solve: Callable[[Local, Vector], Vector],
        estimate: Estimate | None = None,
    ) -> tuple[Vector, Scalar]:
        *_, multipliers, penalties = self.inputs.data
        problem, inputs = kkt.saddle(self.problem, self.inputs)
        z, inactive = [*self.x, multipliers], jnp.zeros_like(multipliers, bool)
        active = self.active and Active([*self.active.mask, inactive], z, None)
        of_bounds = self.of_bounds and [*self.of_bounds, jnp.zeros_like(multipliers)]
        inverse = functools.partial(solve, self.around(estimate))
        whole = functools.partial(kkt.solve, inverse, penalties, estimate is None)
        return _Solution(problem, inputs, z, active, of_bounds).moved(dots, whole)

    def fields(
        self, result: Result, dots: Inputs, z_dot: Vector, value_dot: Scalar
    ) -> dict[str, Any]:
        plain = _Solution(self.problem, kkt.without_constraints(self.inputs), self.x)
        multipliers = lagrangian.shaped_like(result.multipliers, z_dot[-1])
        return plain.fields(result, dots, z_dot[:-1], value_dot) | {"multipliers": multipliers}


def _at_solution(problem: Problem, inputs: Inputs, dots: Inputs, result: Result) -> _Solution:
    kind = _Constrained if problem.constrained else _Solution
    if inputs.box is None:
        return kind(problem, inputs, result.x)
    gtol = jnp.asarray(inputs.limits.tolerance(result.fun.astype(inputs.limits.gtol.dtype)))
    active = local.active_set(problem, inputs, result.x, result.jac, gtol, dots.box)
    inputs = inputs._replace(box=inputs.box.including(active.x))
    return kind(problem, inputs, active.x, active._replace(x_dot=None), active.x_dot)


def _if_solved(success: Scalar, tangent: Vector) -> Vector:
    """The tangent, or NaN. In reverse mode a failed solve that the caller masks out adds 0."""

    def forward(_: Any, tangent: Vector) -> Vector:
        return select(success, tangent, [jnp.nan] * len(tangent))

    def backward(_: Any, cotangent: Vector) -> Vector:
        unused = functools.reduce(jnp.logical_and, [jnp.all(leaf == 0) for leaf in cotangent])
        return select(unused, cotangent, forward(None, cotangent))

    return lax.custom_linear_solve(lambda v: v, tangent, forward, backward)
