"""The arguments of one call to `update`: checked, traced, and compared with the last call's."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.scalars import Scalar
from jaxcg.solver import pytrees
from jaxcg.solver.objective import Objective, Replay, traced_once
from jaxcg.solver.state import Evaluation
from jaxcg.transformations import fingerprint, trees
from jaxcg.vectors import Vector

_THE_CALL = """{name} searches along a line, so it needs {missing}. Call it like this:

    value, grad = jax.value_and_grad(loss)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)

With nnx.Optimizer, pass the same three keywords to optimizer.update(model, grad, ...)."""

_MASKED = """value_fn failed on masked parameters, which hold a MaskedNode for each frozen leaf.
Let value_fn fill those in, or freeze with optax.chain(optax.freeze(mask), {name}(...))."""


class Request(NamedTuple):
    x: Vector
    value: Scalar
    gradient: Vector  # `grad`, which the caller has conjugated.
    updates: Vector
    replay: Replay
    data: list[Any]
    data_mark: Scalar
    moved: Scalar  # Whether the parameters or the data are not those of the last step.
    stale: Scalar  # Whether the value is the one stored for those all the same.

    def evaluate(self, x: Vector) -> Evaluation:
        return self.replay(x, self.data)

    def mark(self, x: Vector) -> Scalar:
        """A fingerprint of a point together with all that the objective reads."""
        return fingerprint.of([self.data_mark, *x])


def checked(
    name: str, has_aux: bool, updates: Any, last: Any, params: Any, keywords: dict[str, Any]
) -> Request:
    extra = dict(keywords)
    value, value_fn = extra.pop("value", None), extra.pop("value_fn", None)
    grad = extra.pop("grad", None)
    needed = {"params": params, "value": value, "value_fn": value_fn}
    if missing := [key for key, given in needed.items() if given is None]:
        raise TypeError(_THE_CALL.format(name=name, missing=" and ".join(missing)))
    if not callable(value_fn):
        raise TypeError(_THE_CALL.format(name=name, missing="value_fn to be the loss function"))

    if isinstance(value, tuple | list):
        raise TypeError(_THE_CALL.format(name=name, missing="value to be the loss without its aux"))

    x, extra = trees.unknowns(params), _taken_by(value_fn, extra)
    dtype = trees.scalar_dtype(x)
    objective = Objective(functools.partial(value_fn, **extra), False, has_aux, None, (), params)

    def evaluate(x: Vector) -> Evaluation:
        value, gradient, _ = objective.evaluate(x)
        narrow = value.dtype.itemsize < dtype.itemsize  # Its dtype tells its precision.
        return Evaluation(value if narrow else value.astype(dtype), gradient, None)

    try:
        replay, data = traced_once(evaluate, x)
    except (TypeError, ValueError, AttributeError) as error:
        if trees.has_masked_leaves(params):
            raise TypeError(_MASKED.format(name=name)) from error
        raise
    value = jnp.asarray(value).astype(dtype).reshape(())
    gradient = trees.vector(updates if grad is None else grad, params)
    # Outside jit, single numbers become part of the traced code, and are not among its data.
    numbers = [jnp.asarray(leaf) for leaf in jax.tree.leaves(extra) if _is_number(leaf)]
    data_mark = fingerprint.of([*data, *numbers])
    moved = fingerprint.of([data_mark, *x]) != last.solver["mark"]
    stale = moved & (value == last.value)
    return Request(
        x, value, gradient, trees.vector(updates, params), replay, data, data_mark, moved, stale
    )


def _taken_by(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` takes. The others are for other transformations."""
    parameters = inspect.signature(value_fn).parameters if extra else {}
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: given for name, given in extra.items() if takes_all or name in parameters}


def _is_number(leaf: Any) -> bool:
    return isinstance(leaf, float) or (pytrees.is_array(leaf) and leaf.ndim == 0)
