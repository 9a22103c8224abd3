"""What `inverse_hessian` returns, and the program that makes it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcg import pytrees
from jaxcg.backend import internals, matrices, modes, vectors
from jaxcg.backend.scalars import select
from jaxcg.backend.vectors import Vector
from jaxcg.derivatives import direct, hessian, iterative, local, table
from jaxcg.derivatives.active import Active
from jaxcg.problem.call import Call
from jaxcg.problem.traced import Inputs, Problem, trace
from jaxcg.solver.box import without

_MESSAGES = (
    "The Hessian is positive definite.",
    "The Hessian is singular, or too nearly so for this dtype or this close to the minimum. Some "
    "combination of the unknowns is not determined. Fix one, add a prior, or try float64.",
    "The Hessian is indefinite, so this is no minimum. Pass the bounds that the solve had.",
    "The solve failed, or the Hessian is not finite.",  # An earlier format did not store which.
    "The solve failed. Read its message.",
    "The Hessian is not finite at this point. Look for a root, a norm or a power of 0.",
    "JAX cannot differentiate this gradient, and its differences agree at no step length. Tighten "
    "the tolerances of any integrator or inner solver, or try float64.",
)
EITHER, _UNSOLVED, _NOT_FINITE, _ROUGH = range(3, 7)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _Functions:
    problem: Problem


class _Implicit(NamedTuple):
    """All that a product needs where there is no matrix."""

    functions: _Functions
    inputs: Inputs
    active_set: Active | None
    lengths: Vector


@pytrees.with_optional_fields("_on_bound", "_cause")
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class InverseHessian:
    """A pytree. `inverse @ v` multiplies a pytree shaped like the gradient. It prints as a table.

    Attributes:
        matrix: The inverse, with the unknowns in the order of `jax.tree.leaves`. `None` unless
            it is dense.
        errors: The square roots of its diagonal, shaped like the gradient. `None` unless it is
            dense.
        success: Whether the Hessian is positive definite. If not, all numbers are NaN.
        singular: Whether it is singular, as far as rounding can tell.
        indefinite: Whether it has a direction of negative curvature.
    """

    matrix: jax.Array | None
    errors: Any
    success: jax.Array
    singular: jax.Array
    indefinite: jax.Array
    _x: Vector
    _implicit: _Implicit | None
    _on_bound: Any = None  # Only where `errors` does not tell: with bounds, or without a matrix.
    _cause: Any = None  # The place in `_MESSAGES`, if none of the flags is set.

    @property
    def on_bound(self) -> Any:
        """Which unknowns are on a bound, shaped like the gradient. They have no error bar."""
        if self._on_bound is not None:
            return self._on_bound
        return pytrees.in_order_of(self.errors, jax.tree.map(lambda e: e == 0, self.errors))

    @property
    def correlation(self) -> jax.Array | None:
        """`matrix`, scaled to a unit diagonal. The row of an unknown on a bound is NaN."""
        if self.matrix is None:
            return None
        roots = jnp.sqrt(jnp.diagonal(self.matrix, axis1=-2, axis2=-1))
        scaled = self.matrix / roots[..., :, None] / roots[..., None, :]
        return jnp.clip(scaled, -1, 1)

    @property
    def message(self) -> str:
        """What was found. For a batch, one line for each finding."""
        if internals.is_traced(self.success):
            return "The inverse is traced. Return it, and read its message outside."
        flags = list(map(np.asarray, (self.success, self.singular, self.indefinite)))
        kinds = np.select(flags, range(3), EITHER if self._cause is None else self._cause)
        held = table.on_bounds(self.on_bound, kinds.ndim)
        if kinds.ndim == 0:
            return " ".join([_MESSAGES[kinds], *held])
        counted = zip(*np.unique(kinds, return_counts=True), strict=True)
        lines = [f"{count} of {kinds.size}: {_MESSAGES[kind]}" for kind, count in counted]
        return "\n".join(lines + held)

    def __repr__(self) -> str:
        if not self._is_readable():
            return f"InverseHessian(errors={self.errors!r}, success={self.success!r})"
        return table.as_text(self._rows(), self.message)

    def _repr_html_(self) -> str | None:
        return table.as_html(self._rows(), self.message) if self._is_readable() else None

    def _is_readable(self) -> bool:
        flag = self.success
        return pytrees.is_array(flag) and flag.dtype == bool and not internals.is_traced(flag)

    def _rows(self) -> list[table.Row]:
        return table.rows(self._x, self.errors, self.on_bound, self.success.ndim)

    def __matmul__(self, tree: Any) -> Any:
        v = pytrees.unknowns(tree)
        if (got := [leaf.shape for leaf in v]) != (wanted := [leaf.shape for leaf in self._x]):
            raise ValueError(f"Expected floating arrays of shapes {wanted}, but got {got}.")
        return pytrees.with_unknowns(tree, _times(self, v))


@jax.jit
def _times(inverse: InverseHessian, v: Vector) -> Vector:
    if inverse.success.ndim:
        return jax.vmap(_times)(inverse, v)
    x = inverse._x
    parts = local.real([leaf.astype(like.dtype) for leaf, like in zip(v, x, strict=True)])
    with modes.broadcasting():
        if inverse.matrix is not None:
            product = matrices.times(inverse.matrix, vectors.flatten(parts, inverse.matrix.dtype))
            return local.from_real(vectors.unflatten(product, parts), x)
        assert inverse._implicit is not None
        functions, inputs, active_set, lengths = inverse._implicit
        target = without(active_set.mask, parts) if active_set else parts
        target = select(inverse.success, target, [0] * len(x))  # It would take long to fail.
        found = hessian.solve(
            local.around(functions.problem, inputs, x, active_set), target, lengths
        )
        return local.from_real(select(inverse.success, found, [jnp.nan] * len(x)), x)


def measure(call: Call, dense: bool) -> InverseHessian:
    """Its `errors` and its `_on_bound` are lists of leaves."""
    problem, inputs = trace(call._replace(earlier=None), None)
    x, active_set = inputs.start, None
    if inputs.box is not None:
        gradient = lax.stop_gradient(problem.evaluate(x, inputs.data).gradient)
        active_set = local.active_set(problem, inputs, x, gradient, jnp.asarray(inputs.limits.gtol))
        x, inputs = active_set.x, inputs._replace(box=inputs.box.including(active_set.x))
    near = local.around(problem, inputs, x, active_set)
    matrix = errors = implicit = None
    if dense:
        matrix, verdict = direct.inverse(near)
    else:
        still = local.around(problem, *lax.stop_gradient((inputs, x, active_set)))
        lengths = iterative.equilibrating(still)
        verdict = iterative.verdict(still, lengths)
        implicit = _Implicit(_Functions(problem), inputs, active_set, lengths)
    solved = jnp.bool(True) if call.earlier is None else call.earlier.success
    success = verdict.regular & solved
    if matrix is not None:
        roots = jnp.sqrt(jnp.diagonal(matrix))
        if active_set:
            free = 1 - vectors.flatten(active_set.mask, matrix.dtype)
            matrix, roots = free[:, None] * matrix * free, free * roots
        matrix, roots = select(success, (matrix, roots), (jnp.nan, jnp.nan))
        errors = local.from_real(vectors.unflatten(roots, near.x), x)
    flags = success, verdict.singular & solved, verdict.indefinite & solved
    on_bound = None if dense else [jnp.zeros_like(leaf, bool) for leaf in x]
    on_bound = active_set.mask if active_set else on_bound
    cause = select(solved, jnp.int32(_ROUGH if near.by_differences else _NOT_FINITE), _UNSOLVED)
    point = inputs.start if dense else x
    return InverseHessian(matrix, errors, *flags, point, implicit, on_bound, cause)
