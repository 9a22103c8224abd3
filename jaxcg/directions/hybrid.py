"""Limited-memory CG: Hager and Zhang, SIAM J. Optim. 23 (2013), and Al-Baali et al. §5.

A memoryless rule runs until the gradient nearly lies in the span of the last steps, which
shows that orthogonality is lost. A quasi-Newton iteration then minimizes over that span,
and one preconditioned step leads back out. Unlike CG_DESCENT, this never suspends the test.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import control, stacks, vectors
from jaxcg.backend.matrices import apply
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.stacks import Stack
from jaxcg.backend.vectors import Vector
from jaxcg.directions import memoryless, secants, subspace
from jaxcg.directions.lbfgs import LBFGS
from jaxcg.directions.memoryless import Memoryless, combine
from jaxcg.directions.method import Heading, Method, Move
from jaxcg.directions.products import STEEPEST, Coefficients, Products
from jaxcg.directions.subspace import Subspace
from jaxcg.linesearch.conditions import LineSearch

# Thresholds on r = ‖Zᵀg‖/‖g‖.
_ENTER_FULL = 1 - 1e-3  # 1 − η₀, when the memory is full.
_ENTER_EARLY = 1e-10  # η₂, when it holds two steps or more.
_LEAVE = 1 - 0.9  # 1 − η₁


class Span(NamedTuple):
    """Inner products of the stored steps. Those with steps are in the metric P⁻¹."""

    gram: jax.Array  # SᵀS. The row and the column of an empty slot are 0.
    s_g: jax.Array
    s_d: jax.Array
    slot: Scalar


class Memory(NamedTuple):
    steps: Stack  # Inside a subspace, any vectors that `space.basis` makes orthonormal.
    changes: Stack
    span: Span
    base: memoryless.Memory
    inside: Scalar
    returning: Scalar  # The last direction was the preconditioned step.
    space: Subspace


class _Entry(NamedTuple):
    inside: Scalar
    steps: Stack
    s_g: jax.Array
    space: Subspace


class _Choice(NamedTuple):
    """The direction a·Pg + b·d + c·Py + S·weights."""

    terms: Coefficients
    weights: jax.Array
    slope: Scalar
    dd: Scalar


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hybrid(Method):
    base: Memoryless
    size: int = dataclasses.field(metadata={"static": True})
    # Whether the preconditioned step is Hager and Zhang's (5.2), or Al-Baali's −Pg.
    conjugate_exit: bool = dataclasses.field(metadata={"static": True})
    preconditioned: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def linesearch(self) -> LineSearch:  # type: ignore[override]
        return self.base.linesearch

    def fit(self, x: Vector, preconditioned: bool, work: float | None = 0) -> Method:
        count = vectors.size(x)
        if count <= self.size:
            return LBFGS(self.linesearch, count, period=6 * count)
        return dataclasses.replace(self, preconditioned=preconditioned)

    def init(self, gradient: Vector, dtype: Any) -> Memory:
        space, rows = subspace.blank(self.size, dtype), stacks.zeros(self.size, gradient)
        span = Span(space.basis, space.gradient, space.gradient, jnp.int32(0))
        no = jnp.bool(False)
        return Memory(rows, rows, span, self.base.init(gradient, dtype), no, no, space)

    def next_direction(self, memory: Memory, move: Move) -> tuple[Heading, Memory]:
        p = memoryless.products(memory.base, move)
        was_inside, tracking = memory.inside & ~move.restart, ~memory.inside & ~move.restart
        s = [vectors.times(move.step, leaf) for leaf in move.direction]
        y = vectors.subtract(move.gradient, move.old_gradient)
        slot = memory.span.slot
        steps, changes = (
            stacks.put(stack, slot, [select(tracking, new, stacks.get(stack, slot))])
            for stack, new in ((memory.steps, s), (memory.changes, y))
        )
        span = select(tracking, _with_step(memory.span, p), memory.span)
        s_g = stacks.dots(steps, move.gradient, p.gg.dtype)

        def watch() -> tuple[Scalar, Scalar, Subspace]:
            basis = subspace.orthonormalize(span.gram)
            share = jnp.sum(apply(basis, s_g) ** 2) / p.gg
            may_enter = _lost_orthogonality(span, share + subspace.doubt(span.gram, basis))[0]
            return may_enter & tracking, _lost_orthogonality(span, share)[1], memory.space

        def follow() -> tuple[Scalar, Scalar, Subspace]:
            old = memory.space
            gradient = apply(old.basis, s_g)
            stay = jnp.sum(gradient**2) >= _LEAVE**2 * p.gg
            space = subspace.learn(old, p.step * old.direction, gradient - old.gradient)
            return stay, ~stay, select(stay, subspace.aged(space), space)

        def entry(old: _Entry) -> _Entry:
            return self._entry(old, changes, span, move)

        inside, empty, space = lax.cond(was_inside, follow, watch)
        inside, steps, s_g, space = control.at_most_once(
            inside & ~was_inside, entry, _Entry(inside, steps, s_g, space)
        )
        newton = inside | was_inside
        terms, slope, base = self.base.choose(memory.base, p, vectors.size(s), move.restart)
        ordinary = _Choice(terms, jnp.zeros_like(s_g), slope, base.dd)
        choice, space = lax.cond(
            newton, lambda: self._newton(space, s_g, p, inside), lambda: (ordinary, space)
        )

        sound = memoryless.descends(choice.slope, choice.dd)
        choice = select(sound, choice, _Choice(STEEPEST, 0, -p.gg, p.gg))  # type: ignore[arg-type]
        inside, newton = inside & sound, newton & sound
        direction = lax.cond(
            newton,
            lambda: vectors.add(combine(choice.terms, move), stacks.combine(choice.weights, steps)),
            lambda: combine(choice.terms, move),
        )

        a, b, c = choice.terms
        span = span._replace(
            gram=select(~inside & (empty | ~sound | (base.age == 0)), 0, span.gram),
            s_g=s_g,
            s_d=a * s_g + select(move.restart, 0, b * span.s_d + c * (s_g - span.s_g)),
        )
        # A quasi-Newton direction takes the unit step. The step after one uses the last curvature.
        by_curvature = -choice.slope / choice.dd * (p.step * p.dd / p.dy)
        rescale = (memory.returning | memory.inside) & ~move.restart
        step = select(newton, 1, select(rescale, by_curvature, 0))
        base = base._replace(dd=choice.dd, age=select(newton, 0, base.age))
        memory = Memory(steps, changes, span, base, inside, newton & ~inside, space)
        return Heading(direction, choice.slope, step), memory

    def _entry(self, old: _Entry, changes: Stack, span: Span, move: Move) -> _Entry:
        """Test again with an accurate basis, and enter its span if orthogonality is lost."""
        dtype, rows, s_g, s_s = move.gg.dtype, old.steps, old.s_g, span.gram
        if self.preconditioned:  # P⁻¹ cannot be applied to a vector.
            basis = subspace.orthonormalize(span.gram)
        else:
            held = jnp.diagonal(span.gram) > 0
            rows, kept = subspace.orthonormal_rows(old.steps, held, dtype)
            basis = jnp.diag(kept.astype(dtype)) * jnp.sqrt(move.scale)
            s_g = stacks.dots(rows, move.gradient, dtype)
            s_s = jnp.where(held[:, None], stacks.gram(old.steps, rows, dtype), 0) / move.scale
        enter, _ = _lost_orthogonality(span, jnp.sum(apply(basis, s_g) ** 2) / move.gg)
        space = subspace.enter(basis, s_s, stacks.gram(changes, rows, dtype), span.slot)
        return select(enter, _Entry(enter, rows, s_g, space), old._replace(inside=enter))

    def _newton(
        self, space: Subspace, s_g: jax.Array, p: Products, inside: Scalar
    ) -> tuple[_Choice, Subspace]:
        """−ZĤĝ, or on the way out −Pg + βd with P = ZĤZᵀ + μ(I − ZZᵀ)."""
        gradient = apply(space.basis, s_g)
        direction = subspace.newton(space, gradient)
        mu = select(inside, 0, p.step * p.dy / p.yy)
        beta = jnp.zeros_like(mu)
        if self.conjugate_exit:
            change = gradient - space.gradient
            gy, yy = p.gy - jnp.sum(change * gradient), jnp.maximum(p.yy - jnp.sum(change**2), 0)
            beta = mu * (gy / p.dy - (yy / p.dy) * (p.gd / p.dy))
            beta = select(inside, 0, jnp.maximum(beta, 0.4 * p.step * p.gd_old / p.dy))

        weights = apply(space.basis.T, direction + mu * gradient)
        slope = jnp.sum(weights * s_g) - mu * p.gg + beta * p.gd
        outside = jnp.maximum(p.gg - jnp.sum(gradient**2), 0)
        dd = jnp.sum((direction + beta * space.direction) ** 2) + mu * (mu * outside)
        choice = _Choice(Coefficients(-mu, beta, jnp.zeros_like(mu)), weights, slope, dd)
        return choice, space._replace(gradient=gradient, direction=direction)


def _with_step(span: Span, p: Products) -> Span:
    """The span after s = αd has replaced its oldest step. `s_g` is still for the old gradient."""
    size = len(span.gram)
    new = jnp.arange(size, dtype=jnp.int32) == span.slot
    s_d = jnp.where(new, p.step * p.dd, select(jnp.diagonal(span.gram) > 0, span.s_d, 0))
    gram = secants.with_cross(span.gram, new, p.step * s_d)
    return Span(gram, jnp.where(new, p.step * p.gd_old, span.s_g), s_d, (span.slot + 1) % size)


def _lost_orthogonality(span: Span, share: Scalar) -> tuple[Scalar, Scalar]:
    """Given r²: whether to enter the subspace, and whether g lies along its one and only step."""
    count, r = jnp.sum(jnp.diagonal(span.gram) > 0, dtype=jnp.int32), jnp.sqrt(share)
    within = r > 1 - max(_ENTER_EARLY, 10 * float(jnp.finfo(r.dtype).eps))
    enter = (count == len(span.gram)) & (r > _ENTER_FULL) | (count >= 2) & within
    return enter, (count == 1) & within
