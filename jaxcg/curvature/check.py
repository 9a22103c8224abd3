"""The stages of a curvature check, one evaluation at a time: NOISE → SCALES → PLATEAU → NEWTON.

A check traces only the stages of its `Job`.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature import newton, noise, plateau, probes, products, scales
from jaxcg.curvature.newton import Newton, Task
from jaxcg.curvature.noise import Noise
from jaxcg.curvature.probes import CLEAR, KINK, SMALL, BasePoint, Probe
from jaxcg.curvature.products import Levels
from jaxcg.curvature.scales import Scales


class Stage(enum.IntEnum):
    NOISE = 0
    SCALES = 1
    PLATEAU = 2
    NEWTON = 3
    DONE = 4


class Job(enum.IntEnum):
    """The most that the checks of a run are asked for. Each job includes those before it."""

    SCALES = 0  # A diagonal scaling.
    NEWTON = 1  # A truncated Newton step.
    VERDICT = 2  # Whether x is a minimum, for which the noise and any plateau must be known.


class Plan(NamedTuple):
    """What a curvature check is to measure, and its budget."""

    # Whether to measure the noise. If not, it is assumed to be rounding error, and the later probes
    # must confirm that.
    noise: Scalar
    newton: Scalar  # Whether to compute the Newton step, or to stop after the scales.
    task: Task
    tolerance: Scalar  # This and `rounding` are passed on to `BasePoint`.
    rounding: Scalar
    seed: Scalar  # The seed of the random probes.

    @property
    def verdict(self) -> Scalar:
        """Whether the check is thorough enough to end a run."""
        return self.newton & ~self.task.truncated


class Check(NamedTuple):
    stage: Scalar
    offset: Vector  # The finite-difference step to the next probe point.
    noise: Noise
    scales: Scales
    left: Scalar  # See `plateau.next_probe`.
    newton: Newton | None  # Unless the job is only the scales.
    drop: Scalar  # The largest decrease in f at a probe point that the slopes can account for.
    # The number of probes that were far from quadratic, less those that noise explains.
    kinks: Scalar
    refuted: Scalar  # Whether a probe has disproved the assumption that the noise is only rounding.


def begin(job: Job, base: BasePoint, plan: Plan, step: Vector) -> Check:
    """The initial state of a check. `step` is kept unless the plan computes a Newton step."""
    noisy, sizes = noise.begin(base), scales.begin(base, trusted=plan.newton)
    stage = select(plan.noise, jnp.int32(Stage.NOISE), Stage.SCALES)
    lengths = select(plan.noise, noise.lengths(base, noisy), sizes.lengths)
    offset = probes.scaled(lengths, probes.random_like(base.x, plan.seed))
    step = select(plan.newton, [0] * len(step), step)
    cg = None if job == Job.SCALES else newton.blank(base, plan.task, step)
    nothing = jnp.zeros_like(base.value), jnp.int32(0), jnp.bool(False)
    return Check(stage, offset, noisy, sizes, jnp.ones_like(base.value), cg, *nothing)


def tell(job: Job, base: BasePoint, plan: Plan, last: Check, probe: Probe, count: Scalar) -> Check:
    """Update the check with `probe`, which is its `count`-th."""
    if job == Job.VERDICT:
        return _tell_all(base, plan, last, probe, count)
    random = probes.random_like(base.x, plan.seed + count)
    sizes, done = scales.tell(base, last.scales, probe, base.rounding)
    stage = select(done, jnp.int32(Stage.DONE), Stage.SCALES)
    now = last._replace(stage=stage, offset=probes.scaled(sizes.lengths, random), scales=sizes)
    if last.newton is None:
        return now
    in_newton = last.stage == Stage.NEWTON
    sizes, solving = select(in_newton, last.scales, sizes), in_newton | done & plan.newton
    level, seen = levels(base, plan, last.noise, sizes), _by_slopes(probe)
    cg, offset, solved = newton.tell(
        base, sizes, level, last.newton, seen, ~in_newton, random, plan.task
    )
    solves = select(solved, jnp.int32(Stage.DONE), Stage.NEWTON), offset
    stage, offset = select(solving, solves, (stage, now.offset))
    return last._replace(stage=stage, offset=offset, scales=sizes, newton=cg)


def _by_slopes(probe: Probe) -> Probe:
    """The probe as the gradient alone shows it, which is all that a step needs."""
    return probe._replace(change=probe.sg + probe.sy / 2)


def _tell_all(base: BasePoint, plan: Plan, last: Check, probe: Probe, count: Scalar) -> Check:
    assert last.newton is not None
    in_noise, in_scales, on_plateau, in_newton = (last.stage == each for each in list(Stage)[:4])
    # These are two separate random vectors, because XLA would store one that is used twice.
    random, for_cg = (probes.random_like(base.x, plan.seed + count + k) for k in (0, 1))

    noisy, noise_done = noise.tell(base, last.noise, probe)
    noisy = select(in_noise, noisy, last.noise)
    # The few samples of the noise can all be small by chance, so CG's short probes may raise it.
    plausible = in_newton & (last.newton.tries.made == 0) & (probe.excess < CLEAR * noisy.level)
    # Where x or the gradient is exactly 0, the noise stage moved nothing and so took no samples.
    # A later probe counts as short only if its slope is too slight for an error in it to show.
    first = select(in_newton & plan.noise & (noisy.xhx == 0), probe.excess, 0)
    noisy = noisy._replace(
        level=jnp.maximum(noisy.level, select(plausible, probe.excess, first)),
        shortest=jnp.maximum(noisy.shortest, select(abs(probe.sg) <= base.rounding, first, 0)),
    )
    sizes, scales_done = scales.tell(base, last.scales, probe, noisy.level)
    sizes = select(in_scales, sizes, last.scales)
    level = levels(base, plan, noisy, sizes)
    seen = select(plan.task.truncated, _by_slopes(probe), probe)
    # Before the NEWTON stage, CG is initialized again at each probe.
    cg, offset, newton_done = newton.tell(
        base, sizes, level, last.newton, seen, ~in_newton, for_cg, plan.task
    )

    refuted = in_newton & ~plan.noise & (products.beyond_noise(level, seen) > KINK * abs(probe.sy))
    inwards, left, further = plateau.next_probe(base, sizes, level, probe, last.left)
    starting = in_scales & scales_done & plan.newton | on_plateau
    stage = first_of(
        (in_noise & noise_done, Stage.SCALES),
        (in_scales & scales_done & ~starting, Stage.DONE),
        (starting & further & plan.verdict, Stage.PLATEAU),
        ((in_newton | starting) & newton_done | refuted, Stage.DONE),
        (starting, Stage.NEWTON),
        otherwise=last.stage,
    )
    lengths = select(stage == Stage.NOISE, noise.lengths(base, noisy), sizes.lengths)
    made = probe.s if base.room is None else last.offset  # So that s can overwrite the offset.
    offset = first_of(
        (stage == Stage.NEWTON, offset),
        (stage == Stage.PLATEAU, inwards),
        ((stage == Stage.NOISE) & noisy.mirrored, [-leaf for leaf in made]),
        otherwise=probes.scaled(lengths, random),
    )

    sloping = -probe.change <= 2 * (abs(probe.sg) + abs(probe.sg + probe.sy))
    drop = select(sloping, jnp.maximum(last.drop, -probe.change), last.drop)
    vote = select(probe.excess > SMALL * abs(probe.sy), jnp.int32(-1), 1)
    bent = probe.misfit - CLEAR * level.resolution > KINK * abs(probe.sy)
    kinks = last.kinks + select((in_noise | in_newton) & ~probe.turned & bent, vote, 0)
    left = select(stage == Stage.PLATEAU, left, 1)
    return Check(stage, offset, noisy, sizes, left, cg, drop, kinks, refuted)


def levels(base: BasePoint, plan: Plan, noisy: Noise, sizes: Scales) -> Levels:
    """The error levels, from the measured noise or else the rounding error of a sum of squares."""
    xhx = select(noisy.xhx > 0, jnp.minimum(noisy.xhx, sizes.xhx), sizes.xhx)
    last_digit, size = base.epsilon * (base.epsilon * xhx), abs(base.value)
    rounding = base.rounding + jnp.sqrt(size) * jnp.sqrt(last_digit)
    level = jnp.maximum(select(plan.noise, noisy.level, rounding), last_digit)
    # A misfit that grew with the probe is an error in the gradient, so it is extrapolated to a step
    # as long as x.
    grown = noisy.level > CLEAR * jnp.maximum(noisy.shortest, rounding)
    slope_noise = select(grown, level / noisy.length, level)
    return products.levels(base, level, last_digit, slope_noise, xhx)
