"""Twelve families that are run only once a stopping rule is frozen. The last four have bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from benchmarks.verdicts.problem import Problem, by_size, families, rotation


def _intensities(x: Array, probes: Array, seen: Array) -> Array:
    return jnp.mean((jnp.sum((probes @ x.reshape(-1, 2)) ** 2, axis=1) - seen) ** 2)


def phase_retrieval(n: int, random: Generator, double: bool) -> Problem:
    """A signal from exact intensities, from zeros, which is a maximum. Its phase is free."""
    probes = random.normal(size=(4 * n, n // 2))
    seen = np.sum((probes @ random.normal(size=(n // 2, 2))) ** 2, axis=1)
    return Problem(_intensities, np.zeros(n), (probes, seen))


def _proportions(x: Array, counts: Array, blur: Array) -> Array:
    return -counts @ jnp.log((1 - blur) * jax.nn.softmax(x) + blur / x.size)


def _centred_logits(x: np.ndarray) -> np.ndarray:
    return x - x.max()


def proportions(n: int, random: Generator, double: bool) -> Problem:
    """A mixture's weights by their logits, under mislabelling. Some weights run to 0."""
    weights = random.uniform(0.5, 2, n) * (random.permutation(n) % 4 > 0)
    counts = random.poisson(50 * (0.8 * weights / weights.mean() + 0.2))
    return Problem(_proportions, np.zeros(n), (counts, np.array(0.2)), centred=_centred_logits)


def _likelihood(x: Array, features: Array, y: Array) -> Array:
    return y.size * x[0] + jnp.sum((features @ x[1:] - y) ** 2) * jnp.exp(-2 * x[0]) / 2


def interpolation(n: int, random: Generator, double: bool) -> Problem:
    """A regression with unknown variance and fewer data than weights. It has no minimum."""
    args = random.normal(size=(n // 2, n - 1)) / np.sqrt(n), random.normal(size=n // 2)
    return Problem(_likelihood, np.zeros(n), args, has_minimum=False)


def _neighbours(u: Array) -> Array:
    return 0.3 * (jnp.roll(u, 1) + jnp.roll(u, -1))


def _relaxed(source: Array, sweeps: int) -> Array:
    return jax.lax.fori_loop(0, sweeps, lambda _, u: source + _neighbours(u), source)


@jax.custom_jvp
def _field(source: Array) -> Array:
    return _relaxed(source, 75)


_field.defjvps(lambda change, _, source: _relaxed(change, 8))


def _misfit(x: Array, field: Array, seen: Array) -> Array:
    return jnp.sum((field - seen) ** 2) + 0.1 * (x @ x)


def _control(x: Array, seen: Array) -> Array:
    return _misfit(x, _relaxed(jnp.sinh(x), 75), seen)


def _control_with_short_adjoint(x: Array, seen: Array) -> Array:
    return _misfit(x, _field(jnp.sinh(x)), seen)


def short_adjoint(n: int, random: Generator, double: bool) -> Problem:
    """The sources of a diffusion, whose adjoint solve is cut short."""
    args = (2 * np.sin(np.arange(n) / 2) + random.normal(size=n),)
    fun = _control_with_short_adjoint
    return Problem(fun, np.zeros(n), args, exact=_control, inexact_gradient=True)


def _log_cosh(x: Array, features: Array, y: Array) -> Array:
    residuals = features @ x - y
    return jnp.sum(jnp.logaddexp(residuals, -residuals))


def collinear(n: int, random: Generator, double: bool) -> Problem:
    """A robust regression with two pairs of nearly equal columns, and one each in 1e±5."""
    features = random.normal(size=(2 * n + 20, n))
    y = features @ random.normal(size=n) / np.sqrt(n) + 0.3 * random.normal(size=len(features))
    apart = np.array([1e-5, 1e-3] if double else [1e-2, 3e-2])
    features[:, :2] = features[:, 2:4] + apart * features[:, :2]
    features[:, -2:] *= [1e-5, 1e5]
    return Problem(_log_cosh, np.zeros(n), (features, y))


def _expanded(x: Array, gram: Array, moments: Array, total: Array) -> Array:
    return x @ (gram @ x) - 2 * moments @ x + total


def normal_equations(n: int, random: Generator, double: bool) -> Problem:
    """Least squares from its sufficient statistics, which cancel, started at the last fit."""
    features = rotation(random, n) * 10 ** random.uniform(-1.5, 0, n) @ rotation(random, n)
    last = (1e3 if double else 3) * random.normal(size=n)
    y = features @ last + 10 ** random.uniform(-1, 0) * random.normal(size=n)
    return Problem(_expanded, last, (features.T @ features, y @ features, y @ y + 1))


def _geodesics(x: Array, targets: Array) -> Array:
    return jnp.sum(jnp.sqrt(1 + (x - targets) ** 2) - 1 + jnp.log(jnp.cosh(x - jnp.roll(x, 1))))


def _geodesics_without_ones(x: Array, targets: Array) -> Array:
    squares, halves = (x - targets) ** 2, jnp.sinh((x - jnp.roll(x, 1)) / 2)
    return jnp.sum(squares / (jnp.sqrt(1 + squares) + 1) + jnp.log1p(2 * halves**2))


def small_residuals(n: int, random: Generator, double: bool) -> Problem:
    """Robust smoothing of tiny data. Each term is a difference from 1."""
    targets = (1e-6 if double else 5e-3) * random.normal(size=n)
    return Problem(_geodesics, np.zeros(n), (targets,), exact=_geodesics_without_ones)


def _boosting(x: Array, margins: Array) -> Array:
    return jnp.sum(jnp.exp(-margins @ x))


def boosting(n: int, random: Generator, double: bool) -> Problem:
    """The exponential loss of weak rules whose vote is always right. It has no minimum."""
    votes = np.sign(random.normal(size=(2 * n, n)))
    margins = votes * np.sign(votes @ random.uniform(0.5, 1.5, n))[:, None]
    return Problem(_boosting, np.zeros(n), (margins,), has_minimum=False)


def _parts(x: Array, target: Array) -> Array:
    left, right = x.reshape(2, len(target), -1)
    return jnp.mean((left @ right.T - target) ** 2)


def nonnegative_factors(n: int, random: Generator, double: bool) -> Problem:
    """Nonnegative factors from equal columns, which lead to a saddle."""
    side, rank = by_size(n, (3, 2), (25, 4))
    left, right = random.exponential(size=(2, side, rank)) * (np.eye(side, rank) + 0.5)
    target = left @ right.T + 0.05 * random.normal(size=(side, side))
    return Problem(_parts, np.full(n, 0.5), (target,), (0, np.inf))


def _doses(x: Array, doses: Array, responses: Array) -> Array:
    top, half, slope, bottom = x.reshape(4, -1, 1)
    curves = bottom + top * jax.nn.sigmoid(slope * jnp.log(doses / half))
    return jnp.sum((curves - responses) ** 2)


def dose_response(n: int, random: Generator, double: bool) -> Problem:
    """Hill curves, with doses in moles and responses in counts."""
    doses, shape = np.logspace(-9, -5, 16), (n // 4, 1)
    ratios = (10 ** random.uniform(-7.4, -6.6, shape) / doses) ** random.uniform(0.8, 2, shape)
    responses = random.normal(random.uniform(5e3, 2e4, shape) / (1 + ratios), 200)
    lower, upper = np.repeat([[0, 1e-10, 0.3, 0], [np.inf, 1e-4, 4, np.inf]], n // 4, axis=1)
    start = np.repeat([1e4, 1e-7, 1, 100], n // 4)
    return Problem(_doses, start, (doses, responses), (lower, upper))


def _classifier(x: Array, inputs: Array, signs: Array, constant: Array) -> Array:
    table = x.reshape(inputs.shape[1] + 1, -1)
    margins = signs * (jnp.tanh(inputs @ table[1:]) @ table[0])
    return constant + jnp.sum(jax.nn.softplus(-margins)) + 0.25 * (x @ x)


def clipped_network(n: int, random: Generator, double: bool) -> Problem:
    """A tanh classifier with weights in a box, whose log posterior keeps a large constant."""
    inputs = random.normal(size=(100, by_size(n, 3, 19)))
    signs = np.sign(np.sin(2 * inputs[:, 0]) + inputs[:, 1] + 0.5 * random.normal(size=100))
    args = inputs, signs, np.array(-1e7 if double else -1e3)
    return Problem(_classifier, random.uniform(-0.3, 0.3, n), args, (-1, 1))


def _uptake(x: Array, t: Array, y: Array) -> Array:
    level, rate = x.reshape(2, -1, 1)
    return jnp.sum((level * jnp.tanh(rate * t) - y) ** 2)


def saturated_uptake(n: int, random: Generator, double: bool) -> Problem:
    """Uptake curves over minutes, from rates at which they are complete at the first sample."""
    t, shape = np.linspace(10, 120, 12), (n // 2, 1)
    curves = random.uniform(50, 200, shape) * np.tanh(random.uniform(0.01, 0.04, shape) * t)
    errors, start = random.normal(size=curves.shape), np.repeat([100.0, 2], n // 2)
    return Problem(_uptake, start, (t, curves + errors), (0, np.inf), least=np.sum(errors**2))


HOLDOUT = families(
    phase_retrieval,
    proportions,
    interpolation,
    short_adjoint,
    collinear,
    normal_equations,
    small_residuals,
    boosting,
    nonnegative_factors,
    dose_response,
    clipped_network,
    saturated_uptake,
)
