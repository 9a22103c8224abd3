"""The 24 families on which a stopping rule may be developed. The last eight have bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator
from scipy.special import expit

from benchmarks.verdicts.problem import Problem, by_size, correlated, families, rotation


def _softmax(x: Array, features: Array, labels: Array) -> Array:
    table = x.reshape(-1, labels.shape[1])
    logits = features @ table[1:] + table[0]
    losses = jax.nn.logsumexp(logits, axis=1) - jnp.sum(labels * logits, axis=1)
    return jnp.mean(losses) + 1e-3 * jnp.sum(table[1:] ** 2)


def _centred_biases(x: np.ndarray) -> np.ndarray:
    classes = by_size(x.size, 3, 5)
    return np.concatenate([x[:classes] - x[:classes].mean(), x[classes:]])


def softmax(n: int, random: Generator, double: bool) -> Problem:
    """Softmax regression on raw pixels. The mean of the free biases is a flat direction."""
    classes = by_size(n, 3, 5)
    labels = np.eye(classes)[random.permutation(150) % classes]
    means = random.uniform(2, 10, (classes, n // classes - 1))
    pixels = np.clip(random.normal(labels @ means, 4), 0, 16).round()
    return Problem(_softmax, np.zeros(n), (pixels, labels), centred=_centred_biases)


def _factors(x: Array, target: Array, seen: Array, decay: Array) -> Array:
    left, right = x.reshape(2, len(target), -1)
    return jnp.sum(seen * (left @ right.T - target) ** 2) + decay * (x @ x)


def _low_rank(n: int, random: Generator) -> np.ndarray:
    side, rank = by_size(n, (3, 2), (25, 4))
    left, right = random.normal(size=(2, side, rank))
    return left @ right.T + 0.1 * random.normal(size=(side, side))


def factorization(n: int, random: Generator, double: bool) -> Problem:
    """A low-rank fit from zeros, which is a saddle. The minima form a curved set."""
    target = _low_rank(n, random)
    return Problem(_factors, np.zeros(n), (target, np.ones_like(target), np.array(0)))


def completion(n: int, random: Generator, double: bool) -> Problem:
    """Matrix completion with weight decay, from a small random start."""
    target = _low_rank(n, random)
    seen = random.random(target.shape) < by_size(n, 0.9, 0.6)
    return Problem(_factors, 0.1 * random.normal(size=n), (target, seen, np.array(0.02)))


def _springs(x: Array, lengths: Array) -> Array:
    points = x.reshape(-1, 2)
    others = (np.arange(len(points)) + np.arange(1, len(lengths) + 1)[:, None] ** 2) % len(points)
    return jnp.sum((jnp.linalg.norm(points[others] - points, axis=-1) - lengths) ** 2)


def springs(n: int, random: Generator, double: bool) -> Problem:
    """Points in a plane from their distances. They start on a line, which leads to a saddle."""
    points = random.normal(size=(n // 2, 2))
    shifts = np.arange(1, by_size(n, 2, 8) + 1) ** 2
    lengths = [np.linalg.norm(np.roll(points, -shift, 0) - points, axis=1) for shift in shifts]
    return Problem(_springs, (points * [1, 0]).ravel(), (np.array(lengths),))


def _rates(x: Array, counts: Array, large: Array) -> Array:
    return jnp.sum(jnp.exp(x) - counts * x) + jnp.sum(jnp.diff(x) ** 2)


def _rates_with_cancellation(x: Array, counts: Array, large: Array) -> Array:
    zeros = large * jnp.cos(x) ** 2 + large * jnp.sin(x) ** 2 - large
    return _rates(x, counts, large) + jnp.sum(zeros)


def cancellation(n: int, random: Generator, double: bool) -> Problem:
    """Smoothed log rates, plus large terms that cancel. The noise is far above ε|f|."""
    args = random.uniform(0.5, 5, n), np.array(1e9 if double else 1e3)
    return Problem(_rates_with_cancellation, np.zeros(n), args, exact=_rates)


def _gaussian_process(x: Array, t: Array, features: Array, y: Array, jitter: Array) -> Array:
    kernel = jnp.exp(2 * x[0] - 0.5 * ((t[:, None] - t) * jnp.exp(-x[1])) ** 2)
    factor = jnp.linalg.cholesky(kernel + (jnp.exp(2 * x[2]) + jitter) * jnp.eye(len(t)))
    white = jax.scipy.linalg.solve_triangular(factor, y - features @ x[3:], lower=True)
    return (white @ white + x[3:] @ x[3:]) / 2 + jnp.sum(jnp.log(jnp.diag(factor)))


def gaussian_process(n: int, random: Generator, double: bool) -> Problem:
    """A Gaussian process's likelihood with a linear mean. Its Cholesky factor is noisy."""
    t, noise = np.sort(random.uniform(0, 5, 30)), 1e-3 if double else 3e-2
    features = 0.5 * noise * random.normal(size=(30, n - 3)) / np.sqrt(n)
    y = np.sin(t + random.uniform(0, 6)) + noise * random.normal(size=30)
    return Problem(_gaussian_process, np.zeros(n), (t, features, y, np.array(noise**2 / 10)))


def _robust(x: Array, features: Array, y: Array) -> Array:
    return jnp.mean(jnp.sqrt(1 + (features @ x - y) ** 2)) + 0.005 * (x @ x)


@jax.custom_jvp
def _zero_with_a_slope(x: Array) -> Array:
    return jnp.zeros((), x.dtype)


_zero_with_a_slope.defjvps(lambda dx, _, x: 1e-4 * jnp.sin(1e4 * x + jnp.arange(x.size)) @ dx)


def _robust_with_error(x: Array, features: Array, y: Array) -> Array:
    return _robust(x, features, y) + _zero_with_a_slope(x)


def rough_gradient(n: int, random: Generator, double: bool) -> Problem:
    """A robust regression whose gradient is off by 1e-4, as after an adaptive integrator."""
    features = correlated(random, n + 60, n, 0.5)
    args = features, features @ random.normal(size=n) + random.standard_t(3, n + 60)
    return Problem(_robust_with_error, np.zeros(n), args, exact=_robust, inexact_gradient=True)


def _valley(x: Array, axes: Array, centre: Array) -> Array:
    return 1 + jnp.sum((axes @ (x - centre)) ** 2)


def valley(n: int, random: Generator, double: bool) -> Problem:
    """A rotated quadratic with three soft directions: condition 1e12, or 1e5 in float32."""
    stiffest = 1e12 if double else 1e5
    curvatures = stiffest * 10 ** random.uniform(-1, 0, n)
    curvatures[:3] = stiffest ** np.array([0, 1 / 3, 2 / 3])
    axes, centre = rotation(random, n), random.normal(size=n)
    start = centre + (random.normal(size=n) / curvatures**0.25) @ axes
    return Problem(_valley, start, (np.sqrt(curvatures)[:, None] * axes, centre))


def _poisson(x: Array, features: Array, counts: Array) -> Array:
    logs = features @ x
    return jnp.mean(jnp.exp(logs) - counts * logs)


def poisson_units(n: int, random: Generator, double: bool) -> Problem:
    """Poisson regression from zeros, with columns in three units: 1e-4, 1 and 1e4."""
    features = random.normal(size=(2 * n + 40, n))
    features[:, 0] = 1
    counts = random.poisson(np.exp(2 + 0.7 * features @ random.normal(size=n) / np.sqrt(n)))
    units = 1e4 ** (random.permutation(n) % 3 - 1)
    return Problem(_poisson, np.zeros(n), (features * units, counts))


def _network(x: Array, inputs: Array, y: Array) -> Array:
    table = x.reshape(inputs.shape[1] + 2, -1)
    outputs = jnp.tanh(inputs @ table[2:] + table[1]) @ table[0]
    return jnp.mean((outputs - y) ** 2) + 1e-3 * (x @ x)


def network(n: int, random: Generator, double: bool) -> Problem:
    """Regression by one hidden layer of tanh units, with weight decay."""
    inputs = random.normal(size=(80, by_size(n, 1, 8)))
    y = np.sin(2 * inputs[:, 0]) + 0.5 * inputs[:, -1] ** 2 + 0.1 * random.normal(size=80)
    return Problem(_network, 0.5 * random.normal(size=n), (inputs, y))


def _log_variances(x: Array, y: Array) -> Array:
    variances = 1 + jnp.exp(x[1:])
    return jnp.sum(jnp.log(variances) + (y - x[0]) ** 2 / variances) / 2


def plateau(n: int, random: Generator, double: bool) -> Problem:
    """A mean, and each group's extra variance by its logarithm. Some of those run to −∞."""
    y = 2 + random.normal(size=(8, n - 1)) * random.choice([0.7, 2], n - 1)
    return Problem(_log_variances, np.zeros(n), (y,))


def _funnel(x: Array, y: Array) -> Array:
    s, mean, u = x[0], x[1], x[2:]
    return u.size * s + jnp.sum((u - mean) ** 2) / 2 * jnp.exp(-2 * s) + jnp.sum((y - u) ** 2) / 2


def funnel(n: int, random: Generator, double: bool) -> Problem:
    """A hierarchical model's joint density. It falls without end as the groups' spread shrinks."""
    return Problem(_funnel, np.zeros(n), (1 + random.uniform(-1, 1, n - 2),), has_minimum=False)


def _pendulums(x: Array, rest: Array) -> Array:
    return jnp.sum(10 * (1 - jnp.cos(x)) + (x - rest) ** 2)


def _pendulums_by_sines(x: Array, rest: Array) -> Array:
    return jnp.sum(20 * jnp.sin(x / 2) ** 2 + (x - rest) ** 2)


def pendulums(n: int, random: Generator, double: bool) -> Problem:
    """Small swings on springs. 1 − cos x rounds in steps far above ε|f|."""
    rest = (1e-5 if double else 1e-2) * random.normal(size=n)
    return Problem(_pendulums, np.zeros(n), (rest,), exact=_pendulums_by_sines)


def _sigmoids(x: Array, t: Array, y: Array) -> Array:
    height, rate = x.reshape(2, -1, 1)
    return jnp.sum((height * jax.nn.sigmoid(rate * t) - y) ** 2)


def saturated_sigmoids(n: int, random: Generator, double: bool) -> Problem:
    """Sigmoids of data in the hundreds, from ones, where their slopes round to 0."""
    t, shape = np.linspace(100, 400, 12), (n // 2, 1)
    curves = random.uniform(1, 3, shape) * expit(random.uniform(4e-3, 1e-2, shape) * t)
    errors = 0.01 * random.normal(size=curves.shape)
    return Problem(_sigmoids, np.ones(n), (t, curves + errors), least=np.sum(errors**2))


def _variances(x: Array, squares: Array) -> Array:
    return jnp.sum(jnp.logaddexp(0, x) + squares * jax.nn.sigmoid(-x))


def saturated_variances(n: int, random: Generator, double: bool) -> Problem:
    """Log variances, of which a sixth start far out on a plateau."""
    squares = random.uniform(2, 5, n)
    start = np.where(random.permutation(n) % 6 == 0, -random.uniform(25, 60, n), 0)
    return Problem(_variances, start, (squares,), least=np.sum(np.log(squares) + 1))


def _unpenalized(x: Array, signed: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-signed @ x))


def separable(n: int, random: Generator, double: bool) -> Problem:
    """Logistic regression on separable classes. It has an infimum, but no minimum."""
    features = random.normal(size=(n + 20, n))
    signed = features * np.sign(features @ random.normal(size=n))[:, None]
    return Problem(_unpenalized, np.zeros(n), (signed,), has_minimum=False)


def _deviations(x: Array, squares: Array) -> Array:
    variances = 1 + x**2
    return jnp.sum(jnp.log(variances) + squares / variances) + 0.01 * jnp.sum(jnp.diff(x**2) ** 2)


def variance_components(n: int, random: Generator, double: bool) -> Problem:
    """Standard deviations ≥ 0. The bound has slope 0, and is a maximum for most of them."""
    start = 3.0 * (random.random(n) < 0.8)
    return Problem(_deviations, start, (random.uniform(0.5, 3, n),), (0, np.inf))


def _entropy(x: Array, energies: Array) -> Array:
    return jnp.sum(x * (jnp.log(x) - 1 + energies))


def entropy(n: int, random: Generator, double: bool) -> Problem:
    """A free energy, whose minimum spans nine decades above its bound."""
    return Problem(_entropy, np.ones(n), (random.uniform(-1, 20, n),), (1e-15, np.inf))


def _squares(x: Array, matrix: Array, y: Array, offset: Array) -> Array:
    return offset + jnp.sum((matrix @ x - y) ** 2)


def deconvolution(n: int, random: Generator, double: bool) -> Problem:
    """Nonnegative least squares on overlapping Gaussian bumps."""
    t = np.linspace(0, n - 1, 2 * n)
    bumps = np.exp(-(((t[:, None] - np.arange(n)) / 1.5) ** 2))
    y = bumps @ np.maximum(random.normal(0.5, 1, n), 0) + 0.01 * random.normal(size=2 * n)
    return Problem(_squares, np.zeros(n), (bumps, y, np.array(0)), (0, np.inf))


def offset(n: int, random: Generator, double: bool) -> Problem:
    """Least squares in a box, plus a constant of 1e10, or 1e4 in float32."""
    matrix = correlated(random, 2 * n, n, 0.8) / np.sqrt(n)
    y = matrix @ random.normal(size=n) + 0.1 * random.normal(size=2 * n)
    return Problem(_squares, np.zeros(n), (matrix, y, np.array(1e10 if double else 1e4)), (-1, 1))


def _logistic(x: Array, signed: Array) -> Array:
    return jnp.mean(jax.nn.softplus(-signed @ x)) + 0.005 * (x @ x)


def warm_logistic(n: int, random: Generator, double: bool) -> Problem:
    """Ridge logistic regression with some signs fixed, from within 1e-1 to 1e-7 of the answer."""
    features = correlated(random, n + 100, n, 0.9)
    chances = expit(2 * features @ random.normal(size=n) / np.sqrt(n))
    signed = features * np.where(random.random(n + 100) < chances, 1, -1)[:, None]
    lower, x = np.where(np.arange(n) % 4 == 0, 0, -np.inf), np.zeros(n)
    for _ in range(25):  # Newton's method, with an active set.
        wrong = expit(-signed @ x)
        gradient = 0.01 * x - wrong @ signed / len(signed)
        free = (x > lower) | (gradient < 0)
        part = signed[:, free]
        hessian = (part.T * wrong * (1 - wrong)) @ part / len(signed) + 0.01 * np.eye(free.sum())
        x[free] = np.maximum(x[free] - np.linalg.solve(hessian, gradient[free]), lower[free])
    start = x * (1 + 10 ** random.uniform(-7, -1) * random.normal(size=n))
    return Problem(_logistic, start, (signed,), (lower, np.inf))


def _decays(x: Array, t: Array, counts: Array) -> Array:
    peak, lifetime, floor, drift = x.reshape(4, -1, 1)
    return jnp.mean((peak * jnp.exp(-t / lifetime) + floor + drift * t - counts) ** 2)


def decays(n: int, random: Generator, double: bool) -> Problem:
    """Fits of decays in counts and seconds, from 1e-6 to 1e8. Some floors end on their bound."""
    t, shape = np.linspace(0, 8e-6, 30), (n // 4, 1)
    curves = random.uniform(2e4, 6e4, shape) * np.exp(-t / random.uniform(0.8e-6, 1.6e-6, shape))
    counts = random.normal(curves + random.uniform(-300, 600, shape), 50)
    start = np.repeat([1e4, 3e-6, 100, 1e7], n // 4)
    lower = np.repeat([0, 1e-8, 0, -np.inf], n // 4)
    return Problem(_decays, start, (t, counts), (lower, np.inf))


def _late_decays(x: Array, t: Array, y: Array) -> Array:
    peak, rate = x.reshape(2, -1, 1)
    return jnp.sum((peak * jnp.exp(-rate * t) - y) ** 2)


def late_decays(n: int, random: Generator, double: bool) -> Problem:
    """Decays that are seen at t = 35 to 70, from ones, where the model is next to 0."""
    t, shape = np.linspace(35, 70, 12), (n // 2, 1)
    curves = random.uniform(2, 6, shape) * np.exp(-random.uniform(0.02, 0.05, shape) * t)
    errors = 0.01 * random.normal(size=curves.shape)
    args = t, curves + errors
    return Problem(_late_decays, np.ones(n), args, (0, np.inf), least=np.sum(errors**2))


def _chain(x: Array, loads: Array, stretch: Array) -> Array:
    return jnp.sum(stretch - x + 0.5 * (x - loads) ** 2) + jnp.sum(jnp.diff(x) ** 2)


def _bonds(x: Array, loads: Array) -> Array:
    return _chain(x, loads, jnp.exp(x) - 1)


def _bonds_by_expm1(x: Array, loads: Array) -> Array:
    return _chain(x, loads, jnp.expm1(x))


def soft_bonds(n: int, random: Generator, double: bool) -> Problem:
    """A chain under small loads, which only stretches. eˣ − 1 − x cancels, as does its slope."""
    loads = (1e-5 if double else 3e-2) * random.normal(0.5, 1, n)
    return Problem(_bonds, np.zeros(n), (loads,), (0, np.inf), exact=_bonds_by_expm1)


TUNING = families(
    softmax,
    factorization,
    completion,
    springs,
    cancellation,
    gaussian_process,
    rough_gradient,
    valley,
    poisson_units,
    network,
    plateau,
    funnel,
    pendulums,
    saturated_sigmoids,
    saturated_variances,
    separable,
    variance_components,
    entropy,
    deconvolution,
    offset,
    warm_logistic,
    decays,
    late_decays,
    soft_bonds,
)
