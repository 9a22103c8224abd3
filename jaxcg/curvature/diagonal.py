"""The scale of each of many unknowns, from a few probes that move them all at random.

A probe moves unknown i by about ℓᵢ. Balancing then changes the lengths until every ℓᵢ|yᵢ| is the
same, as in Bradley and Murray's matrix-free equilibration. That takes one probe if the unknowns
are not coupled, and otherwise halves the error in log ℓ with each.

The gain does not wait for that. Since yᵢ² ≤ Hᵢᵢ · s·y, any probe bounds Hᵢᵢ from below, and so
it bounds from above what moving unknown i would gain.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg.backend import control, sharding, vectors
from jaxcg.backend.scalars import Scalar, select
from jaxcg.backend.vectors import Vector
from jaxcg.curvature.probes import Finding, Probe, Site

_BOLD_PROBES = 4  # These replace the lengths. The later ones average out the chance.
PROBES = 8
_FAIR_SHARE = 1e-3


class Chart(NamedTuple):
    lengths: Vector  # ℓ
    stiffness: Vector  # The largest yᵢ² seen, over that probe's mean ℓ|y|.
    response: Vector | None  # The mean square of the preconditioned y, over ℓ.
    amplitude: Scalar  # The next probe is this multiple of ℓ.
    work: Scalar  # The mean ℓ|y| of a probe of amplitude 1.
    probes: Scalar
    gain: Scalar
    energy: Scalar
    noise: Scalar


def begin(site: Site) -> Chart:
    def length(x: jax.Array) -> jax.Array:
        size = abs(x)
        return select(size > float(jnp.finfo(x.dtype).tiny) ** 0.5, size, 1)

    lengths, zero = list(map(length, vectors.widen(site.x))), jnp.zeros_like(site.value)
    if site.free is not None:
        lengths = [each * abs(free) for each, free in zip(lengths, site.free, strict=True)]
    zeros = vectors.zeros_like(lengths)
    response = None if site.precondition is None else zeros
    amplitude, gain = zero + site.epsilon**0.5, zero + jnp.inf
    return Chart(lengths, zeros, response, amplitude, zero + 1, jnp.int32(0), gain, zero, zero)


def offset(site: Site, chart: Chart) -> Vector:
    def leaf(number: int, length: jax.Array, like: jax.Array) -> jax.Array:
        seed = chart.probes + 2 * PROBES * number
        size = vectors.times(chart.amplitude, length)
        if not jnp.iscomplexobj(like):
            return size * _jitter(length, seed)
        return lax.complex(size * _jitter(length, seed), size * _jitter(length, seed + PROBES))

    return list(map(leaf, range(len(site.x)), chart.lengths, site.x))


def _jitter(like: jax.Array, seed: Scalar) -> jax.Array:
    """Scattered numbers of either sign and of size 0.7 to 1.3, the same on every device."""
    bits = lax.full_like(like, 0, "uint32") + seed.astype("uint32")
    for axis in range(like.ndim):
        index = lax.broadcasted_iota(
            "uint32", like.shape, axis, out_sharding=sharding.explicit(like)
        )
        bits = bits * jnp.uint32(0x9E3779B1) + index
    for _ in range(2):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(0x2C1B3C6D) + jnp.uint32(0x297A2D39)
    uniform = (bits >> 8).astype(like.dtype) * (1.2 / 2**24) - 0.6
    return select(uniform < 0, uniform - 0.7, uniform + 0.7)


def complete(chart: Chart) -> Scalar:
    return chart.probes >= PROBES


def energy(chart: Chart) -> Scalar:
    return chart.energy


def tell(site: Site, chart: Chart, probe: Probe) -> Chart:
    dtype, x, amplitude = site.value.dtype, vectors.widen(site.x), chart.amplitude

    def seen(length: jax.Array, s: jax.Array, y: jax.Array, g: jax.Array) -> list[jax.Array]:
        return [abs(length * y), vectors.product(s, y), vectors.product(s, g)]

    total, sy, sg = vectors.sums(seen, chart.lengths, probe.s, probe.y, site.gradient, dtype=dtype)
    count: Any = vectors.size(x)
    if site.free is not None:
        (count,) = vectors.sums(lambda free: [vectors.product(free, free)], site.free, dtype=dtype)
    mean, misfit = total / count, abs(probe.rise - sg - sy / 2)
    usable = jnp.isfinite(misfit + mean) & (mean > 0)
    weight = select(chart.probes < _BOLD_PROBES, jnp.ones_like(mean), 0.5)

    def balanced(length: jax.Array, y: jax.Array, g: jax.Array) -> jax.Array:
        share, new = vectors.times(1 / mean, length * abs(y)), weight.astype(length.dtype)
        # No change in a gradient that is not 0 means that the probe was lost in rounding.
        share = select(y != 0, share, select(g != 0, 1e-3, jnp.ones_like(share)))
        moved = length * lax.rsqrt(jnp.sqrt(1 - new + new * jnp.maximum(share, 1e-8) ** 2))
        return select(usable, moved, length)

    def stiffer(known: jax.Array, y: jax.Array) -> jax.Array:
        bound = vectors.times(lax.rsqrt(mean) * lax.rsqrt(amplitude), abs(y)) ** 2
        return select(usable, jnp.maximum(known, bound), known)

    lengths = list(map(balanced, chart.lengths, probe.y, site.gradient))
    stiffness = list(map(stiffer, chart.stiffness, probe.y))
    lengths, stiffness = control.pinned((lengths, stiffness))
    response = chart.response
    if site.precondition is not None and response is not None:
        py = site.precondition([vectors.times(1 / amplitude, leaf) for leaf in probe.y])
        fresh = usable & (chart.probes >= _BOLD_PROBES)
        parts = zip(response, py, chart.lengths, strict=True)
        response = [select(fresh, jnp.hypot(old, abs(z) / length), old) for old, z, length in parts]

    def left(x: jax.Array, g: jax.Array, h: jax.Array, length: jax.Array) -> list[jax.Array]:
        gain = select(g != 0, abs(g) * (abs(g) / h), 0)
        return [gain, abs(x) * h * abs(x), select(length > 0, abs(x) / length, 0)]

    gain, energy, reach = vectors.sums(
        left, x, site.gradient, stiffness, lengths, dtype=dtype, maxima=1
    )
    # The next probe changes the second half of the digits of the unknown that counts most.
    usual = select(reach > 0, site.epsilon**0.5 * reach, amplitude)
    fits = usable & (misfit <= 0.25 * abs(sy))
    return Chart(
        lengths=lengths,
        stiffness=stiffness,
        response=response,
        amplitude=select(
            usable, usual, amplitude * select(mean == 0, 30, jnp.full_like(mean, 0.03))
        ),
        work=select(usable, mean / amplitude, chart.work),
        probes=chart.probes + 1,
        gain=gain / 2,
        energy=energy,
        noise=select(fits & (chart.probes == 0), misfit, chart.noise),
    )


def finding(site: Site, chart: Chart, push: Scalar) -> Finding:
    pairs = zip(chart.lengths, site.gradient, strict=True)
    step = [vectors.times(-1 / chart.work, length * g) * length for length, g in pairs]
    diagonal = [length**2 for length in chart.lengths]
    if chart.response is not None:
        diagonal = [1 / each for each in chart.response]

    def known(entry: jax.Array, length: jax.Array, stiffness: jax.Array) -> jax.Array:
        """An unknown has no scale if its length never grew to do a fair share of the work."""
        share = vectors.times(lax.rsqrt(chart.work), length * jnp.sqrt(stiffness))
        return select(share > _FAIR_SHARE, entry, 0)

    diagonal = list(map(known, diagonal, chart.lengths, chart.stiffness))
    unknown = jnp.full_like(push, jnp.inf)
    return Finding(
        step, chart.gain, chart.energy, chart.noise, unknown, jnp.bool(False), diagonal, None
    )
