"""How an evaluation changes with its data. What has no tangent is not differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxcg.backend import collectives, vectors
from jaxcg.backend.vectors import Vector
from jaxcg.derivatives import second_order
from jaxcg.derivatives.second_order import Linearize
from jaxcg.problem import work
from jaxcg.problem.objective import Replay
from jaxcg.problem.traced import Inputs, Problem
from jaxcg.solver.box import Box
from jaxcg.solver.state import Evaluation


def of_evaluation(
    problem: Problem, x: Vector, inputs: Inputs, dots: Inputs, x_dot: Vector | None = None
) -> Evaluation:
    """The tangent of the evaluation at x, which moves only if `x_dot` is given."""
    tie = functools.partial(_tied_tree, zero(dots))
    if problem.forward is None:
        evaluate, moved, moving = _in_what_moves(
            problem.evaluate, inputs.box, inputs.data, dots.data
        )

        def function(point: Any) -> Evaluation:
            return evaluate(point[0] or x, point[1])

        point, step = (x_dot and x, moved), (x_dot, moving)
        if work.has_reverse_mode(problem.evaluate.jaxpr) or _can_transpose(function, point):
            return jax.jvp(function, (point,), (step,))[1]
        return _by_columns(function, point, step, tie)

    # The gradient runs a loop or a callback, which JAX cannot transpose, so differentiate the
    # value.
    forward, read, read_dots = _in_what_moves(
        problem.forward, inputs.box, inputs.forward, dots.forward
    )
    point, step = (x, read), tie((x_dot or vectors.zeros_like(x), read_dots))
    joint = jax.grad(lambda point: forward(*point)[0])
    linearize = second_order.without_reverse_mode(problem.evaluate.jaxpr, not problem.approximate)
    slopes, curve = linearize(joint, point)
    like = problem.evaluate.shapes
    terms = map(jnp.multiply, jax.tree.leaves(slopes), jax.tree.leaves(step))
    value = sum(term.real.sum().astype(like.value.dtype) for term in terms)
    gradient = [leaf.conj() for leaf in _symmetric(curve, step, tie)[0]]
    aux = _of_aux(lambda point: forward(*point), point, step, tie, linearize)
    return Evaluation(value, gradient, aux)  # type: ignore[arg-type]


def _in_what_moves(
    replay: Replay, box: Box | None, data: list[Any], dots: list[Any]
) -> tuple[Any, Any, Any]:
    """The function of x and of the data that have tangents, those data, and their tangents."""
    moving = {place: dot for place, dot in enumerate(dots) if moves(dot)}

    def function(x: Vector, moved: dict[int, Any]) -> Any:
        return replay(
            kept_within(box, x), [moved.get(place, array) for place, array in enumerate(data)]
        )

    return function, {place: data[place] for place in moving}, moving


def kept_within(box: Box | None, x: Vector) -> Vector:
    """x projected onto the box, with derivative 1, since finite differences may leave the box."""
    if box is None:
        return x
    fixed, box = lax.stop_gradient((x, box))
    parts = zip(box.outside(fixed), box.nearest(fixed), x, fixed, strict=True)
    return [jnp.where(out, near + (a - b), a) for out, near, a, b in parts]


def _symmetric(hessian: Callable[[Any], Any], step: Any, tie: Callable[[Any], Any]) -> Any:
    """`hessian(step)`, in a form that JAX transposes by applying it again.

    The solution of the symmetric system H·a − b = 0, −a = −step has b = H·step.
    """

    def product(pair: Any) -> Any:
        return jax.tree.map(jnp.subtract, hessian(pair[0]), pair[1]), negative(pair[0])

    def solve(_: Any, pair: Any) -> Any:
        first = negative(pair[1])
        return first, jax.tree.map(jnp.subtract, hessian(first), pair[0])

    def negative(tree: Any) -> Any:
        return jax.tree.map(jnp.negative, tree)

    target = tie(jax.tree.map(jnp.zeros_like, step)), negative(step)
    return lax.custom_linear_solve(product, target, solve, symmetric=True)[1]


def _can_transpose(function: Callable[[Any], Any], point: Any) -> bool:
    def pulled_back(point: Any) -> Any:
        output, pull_back = jax.vjp(lambda point: _moving_parts(function(point)), point)
        return pull_back(output)

    try:
        jax.eval_shape(pulled_back, point)
    except ValueError:
        return False
    return True


def _by_columns(function: Callable[[Any], Any], point: Any, step: Any, tie: Any) -> Any:
    """The tangent of a function that has forward mode only, in a form that suits both modes.

    In reverse it takes a product with the Jacobian J for each entry of the point.
    """
    leaves, structure = jax.tree.flatten(point)
    output = function(point)
    parts = _moving_parts(output)
    dtype = vectors.real_dtype(*(leaf.dtype for leaf in (*leaves, *parts)))

    def times(flat: jax.Array) -> jax.Array:
        tangent = jax.tree.unflatten(structure, vectors.unflatten(flat, leaves))
        found = jax.jvp(lambda point: _moving_parts(function(point)), (point,), (tangent,))[1]
        return vectors.flatten(found, dtype)

    def both(pair: Any) -> Any:  # (a, b) ↦ (Jᵀb, Ja) is symmetric.
        places = jnp.arange(len(pair[0]), dtype="int32")
        back = lax.map(lambda i: jnp.sum(pair[1] * times((places == i).astype(dtype))), places)
        return back, times(pair[0])

    pair = vectors.flatten(jax.tree.leaves(step), dtype), jnp.zeros(vectors.size(parts), dtype)
    return _tangent_of(output, vectors.unflatten(_symmetric(both, tie(pair), tie)[1], parts))


def _moving_parts(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]


def _tangent_of(tree: Any, parts: list[Any]) -> Any:
    """The tangent of `tree`, given the tangents of its floating-point leaves."""
    remaining = iter(parts)
    return jax.tree.map(lambda a: next(remaining) if _moving_parts(a) else no_change(a), tree)


def _of_aux(
    forward: Callable[[Any], Any], point: Any, step: Any, tie: Any, linearize: Linearize
) -> Any:
    """The tangent of an aux with reverse-mode rules only, in a form that suits both modes."""
    aux, pull_back = jax.vjp(lambda point: forward(point)[1], point)
    whole = functools.partial(_tangent_of, aux)

    def parts_at(point: Any) -> list[Any]:
        return _moving_parts(forward(point)[1])

    def product(pair: Any) -> Any:
        return pair[0], vectors.subtract(pair[1], jax.jvp(parts_at, (point,), (pair[0],))[1])

    def pushed(_: Any, pair: Any) -> Any:
        # Under `vjp`, custom rules are replaced by their forward passes, which are plain code.
        derivative = linearize(lambda point: jax.vjp(parts_at, point)[0], point)[1]
        return pair[0], vectors.add(pair[1], derivative(pair[0]))

    def pulled(_: Any, pair: Any) -> Any:
        return jax.tree.map(jnp.add, pair[0], pull_back(whole(pair[1]))[0]), pair[1]

    if not _moving_parts(aux):
        return whole([])
    target = step, tie(vectors.zeros_like(_moving_parts(aux)))
    return whole(lax.custom_linear_solve(product, target, pushed, pulled)[1])


def no_change(leaf: jax.Array) -> Any:
    inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)


def _tied_tree(zero: jax.Array | None, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: tied(zero, [leaf])[0], tree)


def filled(dots: list[Any], like: Vector) -> Vector:
    pairs = zip(dots, like, strict=True)
    return [dot if moves(dot) else jnp.zeros_like(leaf) for dot, leaf in pairs]


def zero(dots: Any) -> jax.Array | None:
    """A 0 that JAX takes for a linear function of the tangents, even if they are not finite."""
    dot = min(filter(moves, jax.tree.leaves(dots)), key=jnp.ndim, default=None)
    if dot is None:
        return None
    total = jnp.where(False, dot.real, 0).sum()
    return lax.psum(total, collectives.varying(total))


def tied(zero: jax.Array | None, vector: Vector) -> Vector:
    return vector if zero is None else [leaf + zero.astype(leaf.dtype) for leaf in vector]


def moves(dot: Any) -> bool:
    return not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
