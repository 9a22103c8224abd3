"""The Newton step and its predicted decrease, by linear CG on differences of the gradient.

CG starts from g plus a random vector, since a symmetry that keeps the iterates on a saddle would
keep CG there too. The random part only picks the directions: along each, the step minimizes the
quadratic model with the true g. As many directions are stored as memory allows, and each later one
is made conjugate to those, both before its probe and after it. So the small curvature along a
narrow valley is never computed as a difference of large numbers.

CG ends at a direction without positive curvature. A line search then tests whether f falls along
it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcg.backend import stacks, vectors
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.stacks import Stack
from jaxcg.backend.vectors import Vector, product
from jaxcg.curvature import metric, products
from jaxcg.curvature.probes import CLEAR, SMALL, BasePoint, Probe, Room, quotient, scaled
from jaxcg.curvature.products import Levels, Measurement, Tries
from jaxcg.curvature.scales import Scales, near_bounds
from jaxcg.linalg.cg import Direction

_ENTRIES = 2**16  # The memory for stored directions. It holds all of them for up to 256 unknowns.
_FEWEST_PRODUCTS = 20  # A check may always make this many products, however short the run has been.
# CG has converged when its residual is this fraction of one entry of the random vector. That is
# about the probability of missing a direction.
_RESIDUAL = 1e-2
_TO_BOUNDARY = 0.9  # The largest fraction of the distance to a bound that the step covers.


class Task(NamedTuple):
    """What is asked of CG."""

    most: Scalar  # The products it may make, unless it needs more for the directions it can store.
    first: Scalar  # Whether this is the first check since the run last made progress.
    # For Newton-CG, the forcing term. If it is positive, only a step is wanted and no verdict. CG
    # then starts from g alone, and stops when its residual has shrunk by this factor.
    forcing: Scalar | None

    @property
    def truncated(self) -> Scalar:
        return jnp.bool(False) if self.forcing is None else self.forcing > 0


class Newton(NamedTuple):
    step: Vector
    decrease: Scalar  # The predicted decrease of that step.
    residual: Vector
    directions: Stack  # The first CG directions p, scaled to p·Hp = 1,
    products: Stack  # and Hp for each.
    blocked: list[jax.Array] | None  # The unknowns that the step has led to a bound.
    taken: Scalar  # The number of directions since CG last started or restarted.
    probes: Scalar
    tries: Tries
    rz: Scalar
    weight: Scalar  # The weight of the method's inverse Hessian estimate in the preconditioner.
    resolved: Scalar  # Whether every direction could be measured.
    flat: Scalar  # Whether the last direction has no positive curvature,
    open_ended: Scalar  # and whether it leads downhill.
    first_size: Scalar | None  # With a forcing term, the norm of the first residual.


def room(x: Vector) -> int:
    """The number of CG directions that are stored."""
    size = vectors.size(x)
    return min(size, _ENTRIES // size) if isinstance(size, int) else 0


def blank(base: BasePoint, task: Task, step: Vector) -> Newton:
    zero, none, rows = jnp.zeros_like(base.value), jnp.int32(0), stacks.zeros(room(base.x), base.x)
    residual = vectors.zeros_like(base.x)
    blocked, no = base.room and [jnp.zeros_like(x, bool) for x in base.x], jnp.bool(False)
    counts = none, none, products.first_try(zero)
    flags, size = (~no, no, no), None if task.forcing is None else zero
    return Newton(step, zero, residual, rows, rows, blocked, *counts, zero, zero, *flags, size)


def tell(
    base: BasePoint,
    scales: Scales,
    level: Levels,
    last: Newton,
    probe: Probe,
    starting: Scalar,
    random: Vector,
    task: Task,
) -> tuple[Newton, Vector, Scalar]:
    """The state of CG after this probe, the next finite-difference step, and whether CG is done.

    If CG is only `starting`, the probe is ignored and the step is unchanged.
    """
    random = select(task.truncated, [0] * len(random), random)
    base = base._replace(inverse_hessian=None) if _few(base.x) else base
    limits, lengths = metric.limits_and_lengths(base, scales, level, last.blocked)
    seen = _read(base, scales, last, probe, limits, lengths)
    seen = seen._replace(p=select(products.is_quadratic(level, probe), seen.p, probe.s))
    strict, along = last.weight > 0, Direction(seen.p, seen.hp, seen.curvature, seen.rp)
    found = products.judge(level, probe, seen, last.tries, last.decrease, strict, task.first)
    again, curved = found.again & ~starting, found.curved & ~starting
    flat = ~(again | curved | starting)
    # With the method's estimate as preconditioner, CG tries the directions along a valley first. In
    # a curved valley those can be measured only once the steep directions are known. So unless a
    # flat direction predicts a clear decrease, CG goes on without that estimate.
    ends_flat = flat & ((last.weight == 0) | (found.decrease > CLEAR * level.slight))
    moves = (curved | ends_flat) & (found.decrease > 0)
    way = first_of((~moves, [0] * len(seen.p)), (found.diverged, probe.s), otherwise=seen.p)
    step = [vectors.times(select(moves, found.step, 0), leaf) for leaf in way]
    now = _with_row(last, seen, curved)._replace(
        step=vectors.add(last.step, step),
        decrease=last.decrease + select(moves, found.decrease, 0),
        residual=first_of(
            (starting, metric.first_residual(base, lengths, level, random)),
            (curved, along.residual_after(last.residual)),
            otherwise=last.residual,
        ),
        probes=select(starting, 0, last.probes + 1),
        tries=select(starting, products.first_try(level.aim), found.tries),
        weight=select(flat, 0, last.weight),
        resolved=last.resolved & ~(ends_flat & found.failed),
        flat=ends_flat,
        open_ended=ends_flat & moves,
    )
    if base.room is not None:
        worthwhile = curved & (found.decrease > level.slight)
        now, restarts = _within_bounds(base.room, last, now, worthwhile)
        lengths, curved = (
            metric.limits_and_lengths(base, scales, level, now.blocked)[1],
            curved & ~restarts,
        )
        anew = metric.first_residual(base, lengths, level, random)
        now = now._replace(residual=select(restarts, anew, now.residual))

    # Noise in the products leaves a component of the residual along the stored directions.
    residual = vectors.subtract(
        now.residual, _along_rows(now.products, now.directions, now.residual)[0]
    )
    z, rz, weight, size, free = metric.preconditioned(
        base, lengths, level, residual, now.weight, starting
    )
    direction = select(curved & (last.taken >= room(base.x)), along.conjugate(z)[0], z)
    direction = vectors.subtract(direction, _along_rows(now.directions, now.products, direction)[0])
    # The next probe is sized on the guess that p·Hp / r·z is the same as for the last direction.
    aim = now.tries.aim * select(curved, along.length * (seen.rp / last.rz), 1)
    offset = metric.sized(base, scales, direction, jnp.sqrt(aim / rz), limits)
    offset = select(again, [vectors.times(found.resize, leaf) for leaf in seen.p], offset)

    spanned = (now.taken <= room(base.x)) & (now.taken.astype(free.dtype) >= free)
    converged = ~(size > (base.epsilon if _few(base.x) else _RESIDUAL * SMALL))
    if task.forcing is not None:
        first_size = select(starting, size, now.first_size)
        converged |= size < task.forcing * first_size
        now = now._replace(first_size=first_size)
    spent = now.probes >= jnp.maximum(task.most, _least_budget(base.x))
    done = ~again & (spanned | converged | spent | ends_flat)
    return now._replace(residual=residual, rz=rz, weight=weight), offset, done


def final_step(base: BasePoint, scales: Scales, cg: Newton) -> tuple[Vector, Scalar]:
    """The Newton step and its predicted decrease, with the unknowns that CG has left out.

    The step stops short of the bounds, where f may not be finite. If CG has led to one, the whole
    step is shortened, since cutting some entries alone would lead out of a narrow valley.
    """
    if base.room is None or cg.blocked is None:
        return cg.step, cg.decrease
    _, ways = near_bounds(base, base.room, scales)

    def terms(g: jax.Array, way: jax.Array, blocked: jax.Array) -> list[jax.Array]:
        return [abs(g) * way, blocked.astype(way.dtype)]

    gained, blocked = vectors.sums(terms, base.gradient, ways, cg.blocked, dtype=base.value.dtype)
    share = select(blocked > 0, _TO_BOUNDARY, jnp.ones_like(gained))
    step = vectors.along(scaled(ways, [-jnp.sign(leaf) for leaf in base.gradient]), share, cg.step)
    most = [_TO_BOUNDARY * room for room in base.room.towards(step)]
    return [jnp.clip(s, -m, m) for s, m in zip(step, most, strict=True)], cg.decrease + gained


def _within_bounds(
    room: Room, last: Newton, now: Newton, worthwhile: Scalar
) -> tuple[Newton, Scalar]:
    """Cut the latest move at the first bound, fix the unknowns that reach it, and restart CG."""
    move = vectors.subtract(now.step, last.step)
    parts = zip(room.towards(move), last.step, move, strict=True)
    shares = [jnp.maximum(far - jnp.sign(d) * s, 0) / abs(d) for far, s, d in parts]
    (excess,) = vectors.sums(lambda share: [1 / share], shares, dtype=now.rz.dtype, maxima=1)
    share, restarts = 1 / excess, worthwhile & (excess > 1)
    assert last.blocked is not None
    stopped = now._replace(
        step=vectors.along(last.step, share, move),
        decrease=last.decrease + share * (2 - share) * (now.decrease - last.decrease),
        directions=vectors.zeros_like(now.directions),
        products=vectors.zeros_like(now.products),
        blocked=[
            old | (own <= 2 * share.astype(own.dtype))
            for old, own in zip(last.blocked, shares, strict=True)
        ],
        taken=jnp.zeros_like(now.taken),
    )
    return select(restarts, stopped, now), restarts


def _least_budget(x: Vector) -> int:
    """The least budget of probes. It includes two for each direction if all can be stored.

    That part shrinks with the fraction of the directions that can be stored.
    """
    return _FEWEST_PRODUCTS + (room(x) and 2 * room(x) ** 2 // vectors.size(x))


def _few(x: Vector) -> bool:
    """Whether x is so small that CG measures every direction, and needs no Hessian estimate."""
    return room(x) == vectors.size(x) <= _FEWEST_PRODUCTS


def _read(
    base: BasePoint, scales: Scales, last: Newton, probe: Probe, limits: Vector, lengths: Vector
) -> Measurement:
    # The step so far has moved the blocked unknowns, so the model's slope needs their part of y.
    moving = [each > 0 for each in lengths]
    moving = moving if last.blocked is None else list(map(jnp.logical_or, moving, last.blocked))
    y = [select(each, leaf, 0) for each, leaf in zip(moving, probe.y, strict=True)]
    known, overlaps = _along_rows(last.directions, last.directions, y)
    p, hp = vectors.subtract(probe.s, known), y
    if room(base.x):
        hp = vectors.subtract(y, stacks.combine(overlaps, last.products))

    def terms(*leaves: jax.Array) -> list[jax.Array]:
        p, hp, g, step, r, limit, length = leaves
        slope = product(step, hp) + (product(g, p) if room(base.x) else 0)
        sums = [product(p, hp), slope, product(r, p)]
        return [*sums, abs(p) / limit, quotient(abs(p), length)]

    operands = p, hp, base.gradient, last.step, last.residual, limits, scales.lengths
    php, slope, rp, extent, span = vectors.sums(terms, *operands, dtype=probe.sy.dtype, maxima=2)
    slope += 0 if room(base.x) else probe.sg  # Without stored directions, p is s.
    explained = jnp.sum(overlaps**2).astype(span.dtype)
    return Measurement(p, hp, php, slope, rp, explained, 1 / extent, span / scales.radius)


def _along_rows(rows: Stack, duals: Stack, vector: Vector) -> tuple[Vector, jax.Array]:
    """The combination Σ cᵢ rowᵢ, and its coefficients cᵢ = dualᵢ · vector."""
    dtype = vectors.real_dtype(*(leaf.dtype for leaf in vector))
    if not len(rows[0]):
        return vectors.zeros_like(vector), jnp.zeros(0, dtype)
    overlaps = stacks.dots(duals, vector, dtype)
    return stacks.combine(overlaps, rows), overlaps


def _with_row(last: Newton, seen: Measurement, curved: Scalar) -> Newton:
    unit = 1 / jnp.sqrt(seen.curvature)
    place = curved & (jnp.arange(len(last.directions[0]), dtype="int32") == last.taken)

    def extended(stack: Stack, vector: Vector) -> Stack:
        return stacks.put_where(place, stack, [vectors.times(unit, leaf) for leaf in vector])

    return last._replace(
        directions=extended(last.directions, seen.p),
        products=extended(last.products, seen.hp),
        taken=last.taken + curved.astype("int32"),
    )
