"""Why a run ended: the rule, its value beside its threshold, and the same in words."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg import pytrees
from jaxcg.solver.termination.status import Status


class Rule(enum.IntEnum):
    """Users store these codes."""

    NONE = 0  # The status says it all: a cap, a callback or a bad start.
    GTOL = 1
    PREDICTED_DECREASE = 2
    NOISE = 3
    KINK = 4
    WRONG_GRADIENT = 5
    TOO_NOISY = 6
    NO_MINIMUM = 7
    NO_DECREASE = 8
    FLAT = 9


@pytrees.with_optional_fields(
    "undetermined", "violation", "worst", "penalties", static=("jac_given",)
)
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Report:
    """The numbers behind a status. One that was not measured is NaN.

    Attributes:
        code: The number of the rule that ended the run, which `rule` names.
        predicted_decrease: g·H⁻¹g / 2, as the last curvature check estimated it.
        threshold: The largest predicted decrease that this check would accept as a success.
        noise: The noise in the values of f, as the same check measured it.
        grad_norm: The norm of the gradient that `gtol` bounds.
        gtol: The caller's bound on that norm.
        active_bounds: How many unknowns lie on a bound.
        undetermined: Shaped like `x`, and true for each unknown on which the same check found f not
            to depend. With a `gtol` it is `None`.
        violation: With constraints, the largest distance by which one lies outside its sides.
        worst: The place of the one that is most violated for its size, among all their entries in
            the order of `jax.tree.leaves(result.multipliers)`.
        penalties: The last ρ of each entry, in the same order.
        jac_given: Whether the gradient was the caller's `jac`.
    """

    code: jax.Array
    predicted_decrease: jax.Array
    threshold: jax.Array
    noise: jax.Array
    grad_norm: jax.Array
    gtol: jax.Array
    active_bounds: jax.Array
    undetermined: Any = None
    violation: jax.Array | None = None
    worst: jax.Array | None = None
    penalties: jax.Array | None = None
    jac_given: bool = False

    @property
    def rule(self) -> Any:
        """Such as "gtol", "predicted decrease", "noise" or "kink". For a batch, an array."""
        names = np.array([rule.name.lower().replace("_", " ") for rule in Rule])
        found = names[np.asarray(self.code)]
        return found if found.ndim else str(found)


def blank(dtype: Any, x: Any) -> Report:
    unknown, none = jnp.full((), jnp.nan, dtype), jnp.int32(0)
    return Report(
        code=none,
        predicted_decrease=unknown,
        threshold=unknown,
        noise=unknown,
        grad_norm=unknown,
        gtol=unknown,
        active_bounds=none,
        undetermined=x and [jnp.zeros_like(leaf, bool) for leaf in x],
    )


_SLOW = "Badly scaled unknowns need method='auto' or a preconditioner."
_STATUSES = {
    Status.CONVERGED: "The gradient is within gtol, or the predicted decrease is negligible.",
    Status.CONVERGED_TO_ROUNDING: (
        "Converged as far as rounding and noise allow. A wider dtype may go further: for float64, "
        "set jax_enable_x64."
    ),
    Status.MAX_ITERATIONS: f"Reached maxiter. Raise it, or pass the result as x0 to go on. {_SLOW}",
    Status.MAX_EVALUATIONS: f"Reached maxfev. Raise it, or pass the result as x0 to go on. {_SLOW}",
    Status.GTOL_UNREACHABLE: (
        "Rounding or noise keeps the gradient above gtol. Raise gtol, leave it as None, or use "
        "float64."
    ),
    Status.LINE_SEARCH_FAILED: "The line search found no acceptable step.",
    Status.STALLED: "The steps no longer lower the objective.",
    Status.UNBOUNDED: "The objective appears unbounded below. Check its sign, or add a penalty.",
    Status.NAN_VALUE: "The objective is NaN at x0. Start inside its domain, and check args.",
    Status.INFINITE_VALUE: "The objective is infinite at x0. Start where it is finite.",
    Status.NONFINITE_GRADIENT: (
        "The gradient is NaN or infinite at x0. Look for sqrt, log or a norm at 0, "
        "also in the unused branch of a jnp.where."
    ),
    Status.STOPPED: "The callback stopped the run. Pass the result as x0 to go on.",
    Status.INTERRUPTED: "Interrupted from the keyboard. Pass the result as x0 to go on.",
    Status.NONFINITE_START: "x0 holds a NaN or an infinity. Start from finite numbers.",
    Status.INVALID_BOUNDS: (
        "No point lies within the bounds: some are crossed or NaN. Or else a weight in l1 is "
        "negative or not finite."
    ),
    Status.FLAT: (
        "The objective is flat: near x it depends on no unknown. Either the start is saturated, as "
        "in a sigmoid of large data; or there is an infimum but no minimum, as with separable "
        "classes; or the values or the gradient underflow. Start nearer, add a penalty, or "
        "rescale. If it is meant to become exactly flat, as a hinge loss does, x is a minimum."
    ),
    Status.INFEASIBLE: (
        "The constraints are violated, and no step near x lowers the violation. Either they "
        "contradict each other or the bounds, or another start is needed."
    ),
    Status.RUNNING: "The run has not ended.",
}
_WITH_CONSTRAINTS = {
    Status.INFEASIBLE: _STATUSES[Status.INFEASIBLE],
    Status.NAN_VALUE: (
        "The objective, a constraint or a side is not finite at x0. Start inside their domain, "
        "and check args."
    ),
    Status.NONFINITE_GRADIENT: (
        "The gradient of the objective or of a constraint is NaN or infinite at x0. Look for sqrt, "
        "log or a norm at 0, also in the unused branch of a jnp.where."
    ),
}
_RULES = {
    Rule.NONE: "",
    Rule.GTOL: "The gradient is within gtol.",
    Rule.PREDICTED_DECREASE: "A Newton step would lower the objective by next to nothing.",
    Rule.NOISE: "The predicted decrease of a Newton step is below the noise of the objective.",
    Rule.KINK: (
        "The gradient jumps near x, so the objective has a kink there, as from abs, max or relu. "
        "x may be a minimum all the same. Smooth the kinks, or express them as bounds or as l1."
    ),
    Rule.WRONG_GRADIENT: (
        "The gradient disagrees with the values. Check {jac}any stop_gradient or custom "
        "derivative, or tighten the tolerance of an inner solver."
    ),
    Rule.TOO_NOISY: "The values are too noisy to tell whether x is a minimum. Try float64.",
    Rule.NO_MINIMUM: (
        "It decreased until one rounding error in x changed its leading digits, so there is "
        "probably no minimum, as when a variance goes to 0."
    ),
    Rule.NO_DECREASE: (
        "The gradient predicts a further decrease, but the objective does not fall in that "
        "direction. Check {jac}any custom derivative, that the objective is smooth and finite "
        "around x, and that any preconditioner is positive definite. If the problem is "
        "ill-conditioned, try float64, method='auto' or a preconditioner."
    ),
    Rule.FLAT: "",
}
_NAMED = 5  # The most unknowns that a message names.
# Here the quadratic model fails, so its predicted decrease would mislead.
_WITHOUT_A_MODEL = Rule.KINK, Rule.WRONG_GRADIENT, Rule.TOO_NOISY, Rule.NO_MINIMUM, Rule.FLAT


def explain(
    status: int, rule: int = Rule.NONE, jac_given: bool = False, constrained: bool = False
) -> str:
    if constrained and status in _WITH_CONSTRAINTS:
        return _WITH_CONSTRAINTS[Status(status)]
    if status == Status.CONVERGED and rule != Rule.NONE:
        return _RULES[Rule(rule)]
    advice = _RULES[Rule(rule)].format(jac="jac and " * jac_given)
    return f"{_STATUSES[Status(status)]} {advice}".strip()


def undetermined(report: Report) -> str:
    """The names of the unknowns that f does not determine, for one run."""
    names: list[str] = []
    count = 0
    for path, mask in jax.tree.leaves_with_path(report.undetermined):
        name, places = f"x{jax.tree_util.keystr(path)}", np.flatnonzero(mask)
        if 0 < places.size == mask.size:
            names, count = [*names, name], count + 1
            continue
        indices = (np.unravel_index(place, mask.shape) for place in places[:_NAMED])
        names += [f"{name}[{', '.join(map(str, index))}]" for index in indices]
        count += places.size
    if not names or report.code == Rule.FLAT:
        return ""
    more = f" and {count - _NAMED} more" * (count > _NAMED)
    return f"The objective does not determine {', '.join(names[:_NAMED])}{more}."


def worst(report: Report, multipliers: Any) -> str:
    """The name of the worst constraint, for one run."""
    place = int(report.worst or 0)
    for path, leaf in jax.tree.leaves_with_path(multipliers):
        if place < np.size(leaf):
            index = ", ".join(map(str, np.unravel_index(place, np.shape(leaf))))
            return f"constraints{jax.tree_util.keystr(path)}" + f", entry {index}" * (leaf.size > 1)
        place -= np.size(leaf)
    return ""


def figures(report: Report) -> str:
    """The numbers that were measured, for one run."""
    parts = []
    if not np.isnan(report.gtol):
        parts.append(f"gradient norm {report.grad_norm:.2g} (gtol {report.gtol:.2g})")
    if not (np.isnan(report.predicted_decrease) or int(report.code) in _WITHOUT_A_MODEL):
        decrease, threshold = report.predicted_decrease, report.threshold
        parts.append(f"predicted decrease {decrease:.2g} (threshold {threshold:.2g})")
    if not np.isnan(report.noise):
        wrong = report.code == Rule.WRONG_GRADIENT
        parts.append(f"{'disagreement' if wrong else 'noise'} in f {report.noise:.2g}")
    if report.violation is not None and np.isfinite(report.violation):
        parts.append(f"violation {report.violation:.2g}")
    if count := int(report.active_bounds):
        parts.append(f"{count} active bound{'s' * (count > 1)}")
    text = ", ".join(parts)
    return text and f"{text[0].upper()}{text[1:]}."
