"""The stages of a curvature check, one evaluation at a time.

    NOISE → SCALES → PLATEAU → NEWTON → SLOPE

A check traces only the stages of its `Job`.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp

from jaxcg.backend import vectors
from jaxcg.backend.scalars import Scalar, first_of, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature import newton, noise, plateau, probes, products, scales
from jaxcg.curvature.newton import Newton, Task
from jaxcg.curvature.noise import Noise
from jaxcg.curvature.plateau import Plateau, Way
from jaxcg.curvature.probes import CLEAR, KINK, BasePoint, Probe
from jaxcg.curvature.products import Levels
from jaxcg.curvature.scales import Scales
from jaxcg.linalg.equilibration import random_like

# The slope along the Newton step is no noise if, over the first fraction of that step, it changes
# by less than the second fraction of itself.
_PART_OF_STEP, _PART_OF_SLOPE = 1 / 32, 1 / 4


class Stage(enum.IntEnum):
    NOISE = 0
    SCALES = 1
    PLATEAU = 2
    NEWTON = 3
    SLOPE = 4  # One probe a little way along the Newton step.
    DONE = 5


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
    plateau: Plateau | None  # If the job is a verdict.
    newton: Newton | None  # Unless the job is only the scales.
    drop: Scalar  # The largest decrease in f at a probe point.
    refuted: Scalar  # Whether a probe has disproved the assumption that the noise is only rounding.
    confirmed: Scalar  # Whether the predicted decrease has been shown not to be noise in g.


def begin(job: Job, base: BasePoint, plan: Plan, step: Vector) -> Check:
    """The initial state of a check. `step` is kept unless the plan computes a Newton step."""
    noisy, sizes = noise.begin(base), scales.begin(base, trusted=plan.newton)
    stage = select(plan.noise, jnp.int32(Stage.NOISE), Stage.SCALES)
    lengths = select(plan.noise, noise.lengths(base, noisy), sizes.lengths)
    offset = probes.scaled(lengths, random_like(base.x, plan.seed))
    step = select(plan.newton, [0] * len(step), step)
    cg = None if job == Job.SCALES else newton.blank(base, plan.task, step)
    nothing = jnp.zeros_like(base.value), jnp.bool(False), jnp.bool(False)
    flat = plateau.blank(base) if job == Job.VERDICT else None
    return Check(stage, offset, noisy, sizes, flat, cg, *nothing)


def tell(job: Job, base: BasePoint, plan: Plan, last: Check, probe: Probe, count: Scalar) -> Check:
    """Update the check with `probe`, which is its `count`-th."""
    if job == Job.VERDICT:
        return _tell_all(base, plan, last, probe, count)
    random = random_like(base.x, plan.seed + count)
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
    assert last.plateau is not None
    stages = (last.stage == each for each in Stage)
    in_noise, in_scales, on_plateau, in_newton, on_slope, _ = stages
    # These are two separate random vectors, because XLA would store one that is used twice.
    random, for_cg = (random_like(base.x, plan.seed + count + k) for k in (0, 1))

    noisy, noise_done = noise.tell(base, last.noise, probe)
    noisy = select(in_noise, noisy, last.noise)
    noisy = _with_first_sample(base, plan, last, noisy, probe)
    sizes, scales_done = scales.tell(base, last.scales, probe, noisy.level)
    sizes = select(in_scales, sizes, last.scales)
    level = levels(base, plan, noisy, sizes)
    flat, far = plateau.tell(base, sizes, level, last.plateau, probe, ~on_plateau)
    # CG ignores s until its own stage. Until then s holds `far`, which saves a vector.
    seen = probe._replace(s=select(in_newton | in_noise, probe.s, far))
    seen = select(plan.task.truncated, _by_slopes(seen), seen)
    # Before the NEWTON stage, CG is initialized again at each probe.
    cg, offset, newton_done = newton.tell(
        base, sizes, level, last.newton, seen, ~in_newton, for_cg, plan.task
    )
    ends = select(on_slope, (last.newton.flat, last.newton.open_ended), (cg.flat, cg.open_ended))
    cg = cg._replace(flat=ends[0], open_ended=ends[1])
    step, decrease = newton.final_step(base, sizes, cg)
    in_doubt = plan.verdict & (decrease > jnp.maximum(base.tolerance, level.last_digit))
    steady = (abs(probe.sy) < -_PART_OF_SLOPE * probe.sg) & (probe.sy != 0)

    refuted = in_newton & ~plan.noise & (products.beyond_noise(level, seen) > KINK * abs(probe.sy))
    starting = in_scales & scales_done & plan.newton | on_plateau
    solved = (in_newton | starting) & newton_done
    stage = first_of(
        (in_noise & noise_done, Stage.SCALES),
        (in_scales & scales_done & ~starting | on_slope | refuted, Stage.DONE),
        (starting & (flat.way != Way.DONE) & plan.verdict, Stage.PLATEAU),
        (solved & in_doubt, Stage.SLOPE),
        (solved, Stage.DONE),
        (starting, Stage.NEWTON),
        otherwise=last.stage,
    )
    lengths = select(stage == Stage.NOISE, noise.lengths(base, noisy), sizes.lengths)
    made = seen.s if base.room is None else last.offset  # So that s can overwrite the offset.
    again = [vectors.times(noisy.multiple, leaf) for leaf in made]
    offset = first_of(
        (stage == Stage.NEWTON, offset),
        (stage == Stage.PLATEAU, seen.s),
        (stage == Stage.SLOPE, [_PART_OF_STEP * leaf for leaf in step]),
        ((stage == Stage.NOISE) & (count > 1), again),
        otherwise=probes.scaled(lengths, random),
    )
    offset = [select(jnp.isfinite(leaf), leaf, 0) for leaf in offset]
    sloping = -probe.change <= 2 * (abs(probe.sg) + abs(probe.sg + probe.sy))
    drop = select(
        (sloping | on_plateau & probe.finite) & ~probe.inert,
        jnp.maximum(last.drop, -probe.change),
        last.drop,
    )
    flat = select(starting, flat, last.plateau)
    return Check(stage, offset, noisy, sizes, flat, cg, drop, refuted, on_slope & steady)


def _with_first_sample(
    base: BasePoint, plan: Plan, last: Check, noisy: Noise, probe: Probe
) -> Noise:
    """Where x or g is exactly 0, the noise stage has moved nothing, so CG's probes stand in."""
    assert last.newton is not None
    sample = select((last.stage == Stage.NEWTON) & plan.noise & (noisy.xhx == 0), probe.excess, 0)
    # One counts as short only if its slope is too slight for an error in it to show.
    short = (last.newton.probes == 0) & (abs(probe.sg) <= base.rounding)
    return noisy._replace(
        level=jnp.maximum(noisy.level, sample),
        of_values=jnp.maximum(noisy.of_values, select(short, sample, 0)),
    )


def levels(base: BasePoint, plan: Plan, noisy: Noise, sizes: Scales) -> Levels:
    """The error levels, from the measured noise or else the rounding error of a sum of squares."""
    xhx = select(noisy.xhx > 0, jnp.minimum(noisy.xhx, sizes.xhx), sizes.xhx)
    last_digit, size = base.epsilon * (base.epsilon * xhx), abs(base.value)
    rounding = base.rounding + jnp.sqrt(size) * jnp.sqrt(last_digit)
    level = jnp.maximum(select(plan.noise, noisy.level, rounding), last_digit)
    beyond_rounding = noisy.of_slopes > CLEAR * base.epsilon * xhx
    slope_noise = jnp.maximum(level, select(beyond_rounding, noisy.of_slopes, 0))
    found = products.levels(base, level, last_digit, slope_noise, noisy.of_slopes, xhx, sizes.rise)
    # A misfit that grew with the probe is an error in the gradient, which the probes must outgrow.
    grown = noisy.level > CLEAR * jnp.maximum(noisy.of_values, rounding)
    return found._replace(aim=jnp.maximum(found.aim, select(grown, CLEAR**2 * level, 0)))
