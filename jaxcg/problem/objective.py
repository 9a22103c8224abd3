"""Turn the caller's `fun`, `jac` and `args` into one function of a vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg import pytrees
from jaxcg.backend import collectives, internals
from jaxcg.backend.scalars import select
from jaxcg.backend.vectors import Vector
from jaxcg.solver.state import Evaluation

_UNTRACEABLE = (
    "JAX must be able to trace the objective. Write it with jax.numpy, with jnp.where for `if` and "
    "without float(). Or else use scipy.optimize.minimize(..., method=jaxcg.scipy_method())."
)
_TRACED_ARGS = (
    " Floats and arrays in args are traced too. To branch on one, as in `if lam > 0`, close over "
    "it instead: minimize(lambda x: fun(x, lam), x0)."
)
_FORWARD_ONLY = "For an objective with a while_loop, pass jac=jax.jacfwd(fun) to minimize."
_UNCHECKED = (
    "The objective sums over the devices along {axes} with check_vma off, as in jax.pmap. Each "
    "device would get a gradient of its own. Use jax.shard_map, and leave check_vma on."
)
_ARGUMENTS = (
    "The objective is called as fun(x, *args), here with {count} args. Pass args as a tuple, and a "
    "method as method=.... With optax, pass a value_fn's other arguments to update by name."
)
_OF_CONSTRAINT = (
    "A jaxcg.Constraint is called as fun(x, *args), with the objective's {count} args. SciPy's "
    "kinds get none of them, but a dict may have its own."
)


class Objective(NamedTuple):
    """The caller's problem, as given."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool
    has_aux: bool
    preconditioner: Callable[[Any], Any] | None
    args: tuple[Any, ...]
    x0: Any  # For its structure, and for the leaves that pass through.
    constraints: Any = None  # A function of x and `args`.

    def evaluate(self, x: Vector) -> Evaluation:
        if self.jac is True:
            output, gradient = _pair(self._call(self.fun, x), "jac=True", "(value, gradient)")
            (value, aux), gradient = self._unpack(output), self._vector(gradient, x, "The gradient")
        elif self.jac:
            value, aux = self._unpack(self._call(self.fun, x))
            gradient = self._vector(self._call(self.jac, x), x, "The gradient")
        else:
            return differentiated(self.value, x)
        return Evaluation(value, [leaf.conj() for leaf in gradient], aux)

    def value(self, x: Vector) -> tuple[jax.Array, Any]:
        """The value and the aux. Only for an objective whose gradient comes from autodiff."""
        return self._unpack(self._call(self.fun, x))

    def constraint_values(self, x: Vector) -> Any:
        try:
            return self.constraints(pytrees.with_unknowns(self.x0, x), *self.args)
        except TypeError as error:
            if isinstance(error, jax.errors.JAXTypeError):
                error.add_note(_UNTRACEABLE.replace("the objective", "each constraint"))
            elif "positional argument" in str(error):
                error.add_note(_OF_CONSTRAINT.format(count=len(self.args)))
            raise

    def precondition(self, gradient: Vector) -> Vector:
        assert self.preconditioner is not None
        tree = pytrees.with_unknowns(self.x0, gradient, keep_others=False)
        return self._vector(self.preconditioner(tree), gradient, "The preconditioner's result")

    def _vector(self, tree: Any, like: Vector, what: str) -> Vector:
        """The leaves of a caller's gradient-like pytree, checked against the unknowns."""
        leaves = jax.tree.leaves(tree)
        if type(tree) in (list, tuple) and isinstance(self.x0, float):
            leaves = [jnp.asarray(tree)]
        elif len(leaves) > len(like):
            leaves = [leaf for leaf in leaves if pytrees.is_unknown(leaf)]
        got, expected = [jnp.shape(leaf) for leaf in leaves], [leaf.shape for leaf in like]
        if got != expected:
            raise ValueError(
                f"{what} must be shaped like x0, whose unknowns have shapes {expected}, "
                f"but it has shapes {got}."
            )
        return [jnp.asarray(leaf).astype(x.dtype) for leaf, x in zip(leaves, like, strict=True)]

    def _call(self, function: Callable[..., Any], x: Vector) -> Any:
        try:
            return function(pytrees.with_unknowns(self.x0, x), *self.args)
        except jax.errors.JAXTypeError as error:
            concrete = isinstance(error, jax.errors.ConcretizationTypeError) and self.args
            error.add_note(_UNTRACEABLE + (_TRACED_ARGS if concrete else ""))
            raise
        except TypeError as error:
            if "positional argument" in str(error):
                error.add_note(_ARGUMENTS.format(count=len(self.args)))
            raise

    def _unpack(self, output: Any) -> tuple[jax.Array, Any]:
        value, aux = (
            _pair(output, "has_aux=True", "(value, aux)") if self.has_aux else (output, None)
        )
        return _scalar(value), aux


def differentiated(function: Callable[[Vector], tuple[jax.Array, Any]], x: Vector) -> Evaluation:
    try:
        (value, aux), gradient = jax.value_and_grad(function, has_aux=True)(x)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" in str(error):
            error.add_note(_FORWARD_ONLY)
        raise
    return Evaluation(value, [leaf.conj() for leaf in gradient], aux)


class Replay(NamedTuple):
    """A traced function that is evaluated from its jaxpr. Call it as `replay(x, data)`."""

    jaxpr: Any
    shapes: Any

    def __call__(self, x: Vector, data: list[Any]) -> Any:
        outputs = internals.evaluate(self.jaxpr, data, *x)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)


def traced_once(function: Callable[[Vector], Any], x: Vector) -> tuple[Replay, list[Any]]:
    """The function, and all that it closed over, which can now be differentiated or batched."""
    jaxpr, data, shapes = internals.trace(function, x)
    return Replay(jaxpr, shapes), data


def traced_objective(
    evaluate: Callable[[Vector], Evaluation], x: Vector, autodiff: bool = True
) -> tuple[Replay, list[Any]]:
    """`traced_once` for an objective. Devices that share it must agree, or they would deadlock."""
    collectives.require_shared(x)
    replay, data = traced_once(evaluate, x)
    collectives.require_shared(replay.shapes.value)
    axes = collectives.unchecked_axes(replay.jaxpr)
    if not axes:
        return replay, data
    if autodiff:
        raise TypeError(_UNCHECKED.format(axes=axes))

    def agreed(x: Vector) -> Evaluation:
        found = replay(x, data)
        value, gradient = found[:2]
        alike = collectives.agree([value, *gradient], axes)
        value, gradient = select(alike, (value, gradient), (jnp.nan, [jnp.nan] * len(gradient)))
        return found._replace(value=value, gradient=gradient)

    return traced_once(agreed, x)


def _pair(output: Any, option: str, form: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            f"With {option}, fun must return a pair {form}, but it returned {output!r}."
        )
    return output[0], output[1]


def _scalar(value: Any) -> jax.Array:
    if not (pytrees.is_array(value) or isinstance(value, int | float | complex)):
        raise TypeError(
            f"fun must return a real scalar, but it returned a {type(value).__name__}. Set "
            "has_aux=True if it returns (value, aux), or jac=True if it returns (value, gradient)."
        )
    array = jnp.asarray(value)
    if array.size != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned shape {array.shape}. "
            "Reduce it, for example with jnp.sum(residuals**2)."
        )
    if not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"fun must return a real floating scalar, but it returned {array.dtype}. "
            "For a complex residual r, minimize jnp.sum(jnp.abs(r)**2)."
        )
    return array.reshape(()).astype(array.dtype)
