"""The arguments of one call to `update`, checked and traced, and the solver that they are for."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import pytrees
from jaxcg.backend import collectives, fingerprint, internals, vectors
from jaxcg.backend.scalars import Number, Scalar, as_dtype
from jaxcg.backend.vectors import Vector
from jaxcg.problem import functions
from jaxcg.problem.call import Rules
from jaxcg.problem.lifting import Program, lift
from jaxcg.problem.objective import Objective, traced_objective
from jaxcg.solver import penalty, stored
from jaxcg.solver.box import Box, Mask, without
from jaxcg.solver.limits import Limits, make_limits
from jaxcg.solver.state import NO_OBJECTIVE, Evaluation, Solver
from jaxcg.transformations import landing, trees

NEW_STATE = "Call init again for these parameters."
_THE_CALL = """{name} searches along a line, so it needs {missing}. Call it like this:
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
With nnx.Optimizer, pass the same three keywords to optimizer.update(model, grad, ...).
If a library makes this call for you, as NumPyro's SVI and GPJax's fit do, use jaxcg.minimize
on the loss instead: docs/recipes.md shows how."""
_MASKED = """value_fn failed on masked parameters, which hold a MaskedNode for each frozen leaf.
Let value_fn fill those in, or freeze with optax.chain(optax.freeze(mask), {name}(...))."""


def limits(gtol: Number | None, dtype: Any) -> Limits:
    """The limits of an optimizer's run, which has no caps because the caller's loop sets them.

    The run continues after the default test, since that loop may have a tighter one of its own.
    """
    made = make_limits(gtol, math.inf, False, math.inf, None, dtype)
    return dataclasses.replace(made, persists=gtol is None)


def solver_for(
    params: Any, rules: Rules, gtol: Number | None = None, preconditioner: Any = None
) -> Solver:
    """A solver without an objective, as a pytree of arrays."""
    x = trees.unknowns(params)
    dtype, places = trees.scalar_dtype(x), pytrees.with_unknowns(params, [0.0] * len(x))
    precondition = functions.lifted_preconditioner(preconditioner, places, x)
    rules = functions.lifted_rules(as_dtype(rules, dtype), dtype)
    fitted = rules.fit(x, precondition is not None, dtype, work=None)
    return Solver(NO_OBJECTIVE, precondition, *fitted, limits(gtol, dtype))


class Request(NamedTuple):
    """Any L1 penalty is part of all these values and gradients."""

    x: Vector
    given: Evaluation  # `value` and `grad`, which the caller has conjugated.
    known: Evaluation  # The ones that the last update ended on.
    updates: Vector
    # The leaves whose updates are all 0, if an earlier transformation may have changed the updates.
    zeroed: Mask | None
    objective: Program
    data_checksum: Scalar
    suspect: Scalar  # Whether the parameters or the objective may not be those of the last update.
    box: Box | None  # With the frozen unknowns fixed.

    def evaluate(self, x: Vector) -> Evaluation:
        """Evaluate at the rounded point that the caller reaches by adding the update towards x."""
        x = trees.rounded_sum(self.x, self.change(x))
        if self.box is None:
            return self.objective(x)
        x = self.box.nearest(x)  # From far outside a narrow box, the rounded sum can miss the box.
        value, gradient, aux, _ = self.objective(x)
        return Evaluation(value, self.box.finite_gradient(x, gradient), aux)

    def change(self, x: Vector) -> Vector:
        """The update that leads closest to x without leaving the box."""
        change = trees.change(self.x, x)
        return change if self.box is None else landing.within(self.box, self.x, change)

    def checksum(self, change: Vector) -> Scalar:
        """The checksum of the next parameters and of the numbers that the objective reads."""
        return fingerprint.of([self.data_checksum, *trees.rounded_sum(self.x, change)])


def checked(
    name: str,
    has_aux: bool,
    updates: Any,
    last: Any,
    params: Any,
    keywords: dict[str, Any],
    box: Box | None = None,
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
    stored.require_readable(last.solver)

    x, weights = trees.unknowns(params), penalty.weights_of(box)
    fun = functools.partial(value_fn, **_taken_by(value_fn, extra))
    objective, precise, data_checksum = _traced(name, fun, has_aux, params, weights)

    def evaluation(value: Any, gradient: Vector) -> Evaluation:
        value = jnp.asarray(value).astype(precise).reshape(())
        value, gradient, *_ = penalty.added(weights, x, Evaluation(value, gradient, None))
        gradient = gradient if box is None else box.finite_gradient(x, gradient)
        return Evaluation(value, trees.narrowed(gradient, params), None)

    gradient = trees.vector(updates if grad is None else grad, params)
    steps = trees.vector(updates, params)
    pairs = zip(jax.tree.leaves(updates), jax.tree.leaves(grad), strict=False)
    untouched = [update is leaf for update, leaf in pairs]
    zeroed = None if untouched and all(untouched) else [(a == 0) & ~a.any() for a in steps]
    if box is not None:
        frozen = zeroed and _masked(steps, gradient, zeroed, any(untouched))
        box = landing.pinned(box, x, frozen) if frozen else box
        if weights is not None:
            slopes = vectors.widen(penalty.slopes(weights, x))
            steps = vectors.add(steps, without(frozen, slopes) if frozen else slopes)
        steps = box.finite_gradient(x, steps)
    given = evaluation(value, gradient)
    known = evaluation(last.value, trees.stored_gradient(last.grad, params))
    collectives.require_shared((given, steps))

    suspect: Any = np.True_  # Outside `jit`, any Python code may have run since the last update.
    if internals.tracing():
        suspect = fingerprint.of([data_checksum, *x]) != last.solver.get("checksum", np.uint32(0))
    return Request(x, given, known, steps, zeroed, objective, data_checksum, suspect, box)


def _traced(
    name: str, fun: Callable[..., Any], has_aux: bool, params: Any, weights: Vector | None
) -> tuple[Program, Any, Scalar]:
    """The objective, the dtype of its value, and a checksum of the numbers that it reads."""
    x, objective = trees.unknowns(params), Objective(fun, False, has_aux, None, (), params)
    dtype = trees.scalar_dtype(x)

    def evaluate(x: Vector) -> Evaluation:
        value, gradient, *_ = penalty.added(weights, x, objective.evaluate(x))
        narrow = value.dtype.itemsize < dtype.itemsize  # A narrower dtype shows the precision of f.
        return Evaluation(value if narrow else value.astype(dtype), gradient, None)

    try:
        replay, data = traced_objective(evaluate, x)
    except (TypeError, ValueError, AttributeError) as error:
        if trees.has_masked_leaves(params):
            raise TypeError(_MASKED.format(name=name)) from error
        raise
    program = lift(lambda x: replay(x, data), x)
    checksum = fingerprint.of_data(program.code.opened(), program.numbers)
    # Devices that share an objective must all evaluate it if the data on any have changed.
    if axes := collectives.varying(checksum) or collectives.unchecked_axes(replay.jaxpr):
        checksum = lax.psum(checksum, axes)
    return program, replay.shapes.value.dtype, checksum


def _masked(steps: Vector, gradient: Vector, zeroed: Mask, by_leaves: bool) -> Mask:
    """The unknowns that an earlier transformation has certainly frozen.

    A leaf whose gradient is also 0 counts only with `by_leaves`, which says that the transformation
    passed other leaves through untouched.
    """
    parts = zip(steps, gradient, zeroed, strict=True)
    return [(step == 0) & (g != 0) | zero & (by_leaves | (g != 0).any()) for step, g, zero in parts]


def _taken_by(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The keywords that `value_fn` takes. The others are for other transformations."""
    parameters = inspect.signature(value_fn).parameters if extra else {}
    takes_all = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: given for name, given in extra.items() if takes_all or name in parameters}
