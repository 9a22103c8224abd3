"""The objective around a solution: in real coordinates, where its Hessian is symmetric."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import joining, vectors
from jaxcg.backend.joining import Join
from jaxcg.backend.scalars import Scalar
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import scaled
from jaxcg.derivatives import active, second_order, tangents
from jaxcg.derivatives.active import Active
from jaxcg.derivatives.options import LinearSolver
from jaxcg.loops import joined
from jaxcg.problem import work
from jaxcg.problem.traced import Inputs, Problem
from jaxcg.solver.box import Box, Mask
from jaxcg.solver.state import Estimate

Map = Callable[[Vector], Vector]


class Local(NamedTuple):
    x: Vector
    linearized: Callable[[Vector], tuple[Vector, Map]]  # The gradient and the Hessian at a point.
    precondition: Map | None
    epsilon: float
    # Only if the products are differences of the gradient: the Hessian at x, however inaccurate.
    by_differences: Callable[[], Map] | None

    def solved(
        self, b: Vector, forward: LinearSolver, backward: LinearSolver, damping: Any = None
    ) -> Vector:
        """(H + damping · I)⁻¹b by a solver for each mode, in a form that JAX can differentiate."""
        g, product = self.linearized(self.x)
        # JAX cannot differentiate a solve again if its solver depends on x and its matrix does not.
        one = 1 + jnp.where(False, vectors.dot(self.x, g), 0)

        def hessian(v: Vector) -> Vector:
            hv = [vectors.times(one, leaf) for leaf in product(v)]
            return hv if damping is None else vectors.along(hv, damping, v)

        return lax.custom_linear_solve(hessian, b, forward, backward, symmetric=True)


def around(
    problem: Problem,
    inputs: Inputs,
    x: Vector,
    active_set: Active | None,
    join: Join | None = None,
    estimate: Estimate | None = None,
) -> Local:
    """For each unknown whose bound is active, the Hessian has a row of the identity.

    Its vectors have their leaves joined, if a `join` is given.
    """
    join = join or joining.of_none(x)
    solver = joined.solver(join, problem.solver(inputs), x)
    x, active_set, estimate = joined.state(join.together, (x, active_set, estimate))
    epsilon = max(float(jnp.finfo(leaf.dtype).eps) for leaf in x)

    def learnt(v: Vector) -> Vector:
        """A matrix that has met flat directions is so large that its rounding is indefinite."""
        assert estimate is not None
        found, diagonal = estimate.times(solver, v), solver.method.diagonal(estimate.memory, v)
        if diagonal is None:
            return found
        return [a + epsilon**0.5 * b for a, b in zip(found, scaled(diagonal, v), strict=True)]

    given = solver.precondition if estimate is None else learnt

    def gradient(parts: Vector) -> Vector:
        point = tangents.kept_within(solver.box, from_real(parts, x))
        return real(solver.evaluate(point).gradient)

    precondition = given and (lambda parts: real(given(vectors.widen(from_real(parts, x)))))
    free, jaxpr = active_set.reduced(gradient) if active_set else gradient, problem.evaluate.jaxpr

    def rough() -> Map:
        return second_order.without_reverse_mode(jaxpr, strict=False)(free, real(x))[1]

    linearize: second_order.Linearize = jax.linearize
    if problem.forward is not None:
        linearize = second_order.without_reverse_mode(jaxpr, strict=not problem.approximate)
    elif work.has_rules(jaxpr) and work.has_reverse_mode(jaxpr):
        linearize = second_order.by_symmetry
    return Local(
        real(x),
        functools.partial(linearize, free),
        active_set.restricted(precondition) if active_set and precondition else precondition,
        epsilon,
        None if problem.forward is None or work.has_forward_mode(jaxpr) else rough,
    )


def active_set(
    problem: Problem,
    inputs: Inputs,
    x: Vector,
    gradient: Vector,
    gtol: Scalar,
    box_dot: Box | None = None,
) -> Active:
    assert inputs.box is not None
    fixed, box, at = lax.stop_gradient((inputs._replace(box=None), inputs.box, x))

    def singular(point: Vector) -> Mask:
        near = around(problem, fixed, point, None)
        g, product = near.linearized(near.x)
        return [~jnp.isfinite(leaf) for leaf in vectors.add(g, product(vectors.zeros_like(g)))]

    found = active.at(inputs.box, x, gradient, gtol, box_dot)
    return found._replace(x=vectors.add(x, active.off_singularities(box, at, singular)))


def real(vector: Vector) -> Vector:
    return vectors.to_real(vectors.widen(vector))


def from_real(parts: Vector, like: Vector) -> Vector:
    pairs = zip(vectors.from_real(parts, like), like, strict=True)
    return [leaf.astype(x.dtype) for leaf, x in pairs]
