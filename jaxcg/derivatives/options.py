"""The two kinds of derivative, as a caller chooses them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg import checks
from jaxcg.backend.scalars import Number
from jaxcg.backend.vectors import Vector
from jaxcg.solver.limits import cap

LinearSolver = Callable[[Callable[[Vector], Vector], Vector], Vector]  # From v ↦ Hv and b to H⁻¹b.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Approximate:
    damping: Any = None
    maxiter: Any = None
    # What another library's user has chosen in place of linear CG.
    solver: LinearSolver | None = dataclasses.field(default=None, metadata={"static": True})


def _approximate(damping: Any = None, maxiter: Number | None = None) -> Approximate:
    if damping is not None:
        checks.require("0 <= damping < inf", lambda d: (d >= 0) & (d < np.inf), damping=damping)
        damping = damping if isinstance(damping, jax.Array) else np.asarray(damping, float)
    return Approximate(damping, None if maxiter is None else cap("maxiter", maxiter, 1))


_KINDS: dict[str, Callable[..., Approximate | None]] = {
    "exact": lambda: None,
    "approximate": _approximate,
}


def derivative(name: str, /, **parameters: Number | None) -> Approximate | None:
    """A derivative with parameters of your choice, for `minimize(..., derivative=...)`.

    Args:
        name: `"approximate"`, or `"exact"`, which has no parameters.
        **parameters: They may be traced, and changing them does not compile again.

            - `damping`: λ, for a solve with H + λI. More is added if that is not positive definite.
            - `maxiter`: The most products with H. By default the budget follows the solve's.

    Example:
        >>> import jax, jaxcg
        >>> def solution(centre):  # The Hessian is 1.
        ...     damped = jaxcg.derivative("approximate", damping=3.0, maxiter=5)
        ...     return jaxcg.minimize(lambda x: (x - centre) ** 2 / 2, 0.0, derivative=damped).x
        >>> print(jax.grad(solution)(2.0))
        0.25
    """
    build = checks.look_up("derivative", name, _KINDS)
    checks.require_known(name, parameters, checks.defaults(build))
    return build(**parameters)


def checked_derivative(given: Any) -> Approximate | None:
    """`None` stands for the exact one."""
    return given if isinstance(given, Approximate | None) else derivative(given)
