"""What all of these solvers share: jaxopt's forms of an objective, and options without effect."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.api import adapter


class OptStep(NamedTuple):
    """The parameters and the solver's state, as `run` and `update` return them.

    Example:
        >>> from jaxcg import jaxopt
        >>> step = jaxopt.BFGS(lambda x: (x - 3) ** 2).run(0.0)
        >>> print(step.params.round(2), step.state.result.success)
        3.0 True
    """

    params: Any
    state: Any


def params_of(start: Any) -> Any:
    return start.params if getattr(start, "_fields", None) == OptStep._fields else start


def without_effect(default: Any, reason: str, also: tuple[Any, ...] = ()) -> Any:
    """An option that gets a warning, unless it has its default or one of the values in `also`."""
    metadata = {"reason": reason, "harmless": (default, *also)}
    return dataclasses.field(default=default, kw_only=True, metadata=metadata)


class Solver:
    """A dataclass with these fields."""

    fun: Any
    value_and_grad: Any
    has_aux: bool
    implicit_diff_solve: Any

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function, but got {self.fun!r}.")
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            given = getattr(self, field.name)
            plain = isinstance(given, str | int | float | None)
            if field.metadata and not (plain and given in field.metadata["harmless"]):
                self._warn(f"{field.name}={given!r}", field.metadata["reason"])

    def _warn(self, option: str, reason: str) -> None:
        message = f"{option} has no effect in jaxcg's {type(self).__name__}: {reason}."
        warnings.warn(message, stacklevel=4)

    def optimality_fun(self, params: Any, /, *args: Any, **kwargs: Any) -> Any:
        """The gradient, which is 0 at a solution."""
        if not self.value_and_grad:
            found = jax.grad(self.fun, has_aux=self.has_aux)(params, *args, **kwargs)
            return found[0] if self.has_aux else found
        return self._objective()(params, *args, **kwargs)[1]

    def l2_optimality_error(self, params: Any, /, *args: Any, **kwargs: Any) -> jax.Array:
        """The Euclidean norm of `optimality_fun`."""
        leaves = jax.tree.leaves(self.optimality_fun(params, *args, **kwargs))
        return jnp.sqrt(sum(jnp.sum(abs(leaf) ** 2) for leaf in leaves))

    def _objective(self) -> Callable[..., Any]:
        return self.value_and_grad if callable(self.value_and_grad) else self.fun

    def _problem(
        self, params: Any, bounds: Any, args: Any, kwargs: Any, **options: Any
    ) -> adapter.Adapted:
        objective = self._objective()
        return adapter.adapted(
            lambda x, args, kwargs: objective(x, *args, **kwargs),
            params_of(params),
            (args, kwargs),
            bounds=None if bounds is None else dict(zip(("lower", "upper"), bounds, strict=True)),
            jac=bool(self.value_and_grad),
            has_aux=self.has_aux,
            linear_solver=self.implicit_diff_solve,
            **options,
        )


def projected(params: Any, bounds: Any, gradient: Any) -> Any:
    """clip(x − g) − x"""
    step = jax.tree.map(jnp.subtract, params, gradient)
    for side, nearer in zip(
        () if bounds is None else bounds, (jnp.maximum, jnp.minimum), strict=False
    ):
        step = jax.tree.map(nearer, step, jax.tree.broadcast(side, step))
    return jax.tree.map(jnp.subtract, step, params)
