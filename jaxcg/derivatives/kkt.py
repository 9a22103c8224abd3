"""The linearized optimality conditions of a solution with constraints.

For any ρ > 0, a solution and its multipliers are a stationary point of the augmented Lagrangian
L(x, λ). So the implicit function theorem holds exactly for z = (x, λ), with the Hessian

    K = [ H  −Jᵀ ]    H = ∇²ₓₓL, which the run's penalties have made positive definite
        [ −J  −D ]    J has a row of zeros, and D has 1/ρ, for each inactive constraint

Here the data of a problem end with λ and ρ.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.derivatives import accuracy
from jaxcg.derivatives.local import Local, Map
from jaxcg.linalg import cg
from jaxcg.problem.objective import Replay
from jaxcg.problem.traced import Inputs, Problem
from jaxcg.solver import lagrangian
from jaxcg.solver.box import Box
from jaxcg.solver.state import Evaluation

_STILL = np.zeros((), jax.dtypes.float0)  # The tangent of what does not move.
_MOST_SOLVES = 100  # With H. The run has converged with these penalties, so a few are the rule.


class _OfX(Replay):
    def __call__(self, x: Vector, data: list[Any]) -> Any:
        found = super().__call__([*x, *data[-2:]], data[:-2])
        return found._replace(parts=None) if isinstance(found, Evaluation) else found


class _OfBoth(Replay):
    def __call__(self, z: Vector, data: list[Any]) -> Any:
        found = super().__call__([*z, data[-1]], data[:-2])
        if not isinstance(found, Evaluation):
            return found
        assert found.parts is not None
        return found._replace(gradient=[*found.gradient, -found.parts.residual], parts=None)


def subproblem(problem: Problem, inputs: Inputs, dots: Inputs, result: Any) -> tuple:
    """A constrained solve, as the minimum of L over x at its last λ and ρ."""
    penalties = result.report.penalties
    dual = [lagrangian.flat(result.multipliers, penalties.dtype), penalties]
    problem = _of(_OfX, problem)
    inputs = inputs._replace(data=inputs.data + dual, forward=inputs.forward + dual)
    dots = dots._replace(data=dots.data + [_STILL] * 2, forward=dots.forward + [_STILL] * 2)
    gradient = problem.evaluate(result.x, inputs.data).gradient
    return problem, inputs, dots, dataclasses.replace(result, jac=gradient)


def saddle(problem: Problem, inputs: Inputs) -> tuple[Problem, Inputs]:
    """From that subproblem, the one for the stationary point of L over x and λ."""
    far, box = jnp.full((), jnp.inf, inputs.data[-1].dtype), inputs.box
    inputs = inputs._replace(box=box and Box([*box.lower, -far], [*box.upper, far]))
    return _of(_OfBoth, problem)._replace(precondition=None), inputs


def without_constraints(inputs: Inputs) -> Inputs:
    """L is f if λ and ρ are 0."""
    zeros = vectors.zeros_like(inputs.data[-2:])
    return inputs._replace(data=inputs.data[:-2] + zeros, forward=inputs.forward[:-2] + zeros)


def _of(kind: type[Replay], problem: Problem) -> Problem:
    forward = problem.forward and kind(*problem.forward)
    return problem._replace(evaluate=kind(*problem.evaluate), forward=forward)


class _Iterate(NamedTuple):
    z: Vector
    residual: jax.Array  # That of the rows of x is always 0.
    p: jax.Array
    reference: Scalar  # The square of the right side, in the metric of ρ·residual².
    solves: Scalar


def solve(inverse: Map, penalties: jax.Array, exact: bool, near: Local, target: Vector) -> Vector:
    """K⁻¹ · target, given the map H⁻¹. If it is to be `exact`, an unreliable result is NaN.

    This is CG on the Schur complement JH⁻¹Jᵀ + D, whose eigenvalues times ρ lie just below 1.
    Redundant constraints add eigenvalues of 0, and then get the least change of their multipliers.
    """

    def transposed(b: Vector) -> Vector:
        return jax.linear_transpose(inverse, b)(b)[0]

    def solution(inverse: Map, product: Map, target: Vector) -> Vector:
        size, target = vectors.normalized(target)
        (*b, r), none = target, vectors.zeros_like(target[:-1])

        def step(last: _Iterate) -> _Iterate:
            # The first step solves for x alone, in the same loop so that H⁻¹ compiles once.
            first, p = last.solves == 0, last.p
            q = inverse(select(first, b, [-leaf for leaf in product([*none, p])[:-1]]))
            change = product([*q, p])[-1]
            along = cg.Direction([p], [change], jnp.sum(p * change), jnp.sum(p * last.residual))
            usable = first | (-along.curvature > near.epsilon * jnp.sum(p * (p / penalties)))
            length = select(first, 1, select(usable, along.length, 0))
            residual = last.residual - length * change
            p = select(first, penalties * residual, along.conjugate([penalties * residual])[0][0])
            reference = last.reference + select(first, abs(vectors.dot(b, q)), 0)
            solves = select(usable, last.solves + 1, _MOST_SOLVES)
            return _Iterate(
                vectors.along(last.z, length, [*q, last.p]), residual, p, reference, solves
            )

        def squared(residual: jax.Array) -> Scalar:
            return jnp.sum(penalties * residual * residual)

        def unfinished(now: _Iterate) -> Scalar:
            large = squared(now.residual) > near.epsilon**1.5 * now.reference
            return (now.solves == 0) | large & (now.solves < _MOST_SOLVES)

        start = _Iterate(vectors.zeros_like(target), r, jnp.zeros_like(r), squared(r), jnp.int32(0))
        end = lax.while_loop(unfinished, step, start)
        sound = accuracy.residual_is_small(squared(end.residual), end.reference, near.epsilon)
        return [vectors.times(select(sound | (not exact), size, jnp.nan), leaf) for leaf in end.z]

    forward, backward = (functools.partial(solution, each) for each in (inverse, transposed))
    return near.solved(target, forward, backward)
