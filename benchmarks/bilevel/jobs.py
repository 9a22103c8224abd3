"""Models that are trained through an inner solve."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from sklearn.datasets import load_digits

# Minimizes `fun(x, args)` from x0: solve(fun, x0, args).
Solve = Callable[[Callable[[Any, Any], jax.Array], Any, Any], Any]


class Job(NamedTuple):
    # From the solver, the parameters, a warm start and a key: the outer loss and the next start.
    loss: Callable[[Solve, Any, Any, jax.Array], tuple[jax.Array, Any]]
    params: Any
    rate: float  # Adam's.
    steps: int
    cap: int  # On the inner steps.
    start: Any = None


def _digits(seed: int) -> tuple[jax.Array, jax.Array]:
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(seed).permutation(len(labels))
    return jnp.asarray(images[order] / 16, "float32"), jnp.asarray(labels[order], "int32")


def weight_decay(seed: int) -> Job:
    """A decay for each pixel of a softmax classifier, which minimizes the validation loss."""
    images, labels = _digits(seed)

    def entropy(model: Any, rows: slice) -> jax.Array:
        logits = images[rows] @ model["weights"] + model["biases"]
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def inner(model: Any, logs: jax.Array) -> jax.Array:
        return entropy(model, slice(600)) + jnp.exp(logs) @ jnp.sum(model["weights"] ** 2, 1) / 2

    def loss(solve: Solve, logs: jax.Array, start: Any, _: jax.Array) -> tuple[jax.Array, Any]:
        model = solve(inner, start, logs)
        return entropy(model, slice(600, None)), model

    start = {"weights": jnp.zeros((64, 10)), "biases": jnp.zeros(10)}
    return Job(loss, jnp.full(64, -4.0, "float32"), 0.1, 100, 50, start)


def sinusoids(activation: Callable[[jax.Array], jax.Array], seed: int) -> Job:
    """Implicit meta-learning (Rajeswaran et al., 2019) of 1,761 weights, on 8 tasks a step."""

    def error(layers: Any, t: jax.Array, y: jax.Array) -> jax.Array:
        for weights, biases in layers[:-1]:
            t = activation(t @ weights + biases)
        return jnp.mean((t @ layers[-1][0] + layers[-1][1] - y) ** 2)

    def inner(layers: Any, args: Any) -> jax.Array:
        shared, t, y = args
        return error(layers, t, y) + optax.tree.norm(optax.tree.sub(layers, shared), squared=True)

    def task(solve: Solve, shared: Any, key: jax.Array) -> jax.Array:
        draws = jax.random.uniform(key, (22, 1))
        t = 10 * draws[2:] - 5
        y = (0.1 + 4.9 * draws[0]) * jnp.sin(t + jnp.pi * draws[1])
        layers = solve(inner, jax.lax.stop_gradient(shared), (shared, t[:10], y[:10]))
        return error(layers, t[10:], y[10:])

    def loss(solve: Solve, shared: Any, _: None, key: jax.Array) -> tuple[jax.Array, None]:
        # optimistix cannot transpose its linear solve unless each task has a copy.
        copies = jax.tree.map(lambda leaf: jax.lax.broadcast(leaf, (8,)), shared)
        errors = jax.vmap(functools.partial(task, solve))(copies, jax.random.split(key, 8))
        return errors.mean(), None

    keys, sizes = jax.random.split(jax.random.key(seed), 3), itertools.pairwise((1, 40, 40, 1))
    layers = [
        (jax.nn.initializers.lecun_normal()(key, shape), jnp.zeros(shape[1]))
        for key, shape in zip(keys, sizes, strict=True)
    ]
    return Job(loss, layers, 3e-3, 200, 20)


class Energy(nnx.Module):
    """A convex function of 16 hidden units, for each image."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.drive, self.coupling = nnx.Linear(64, 16, rngs=rngs), nnx.Linear(16, 32, rngs=rngs)
        self.readout = nnx.Linear(16, 10, rngs=rngs)

    def __call__(self, z: jax.Array, image: jax.Array) -> jax.Array:
        return z @ z / 2 + jnp.sum(nnx.softplus(self.coupling(z))) - self.drive(image) @ z


def energy_layer(seed: int) -> Job:
    """A classifier that reads the minimum of that energy, on 128 images a step."""
    images, labels = _digits(seed)
    graph, state = nnx.split(Energy(nnx.Rngs(seed)))
    params = nnx.to_pure_dict(state)  # optimistix cannot differentiate NNX's own variables.

    def inner(z: jax.Array, args: Any) -> jax.Array:
        return nnx.merge(graph, args[0])(z, args[1])

    def loss(solve: Solve, params: Any, _: None, key: jax.Array) -> tuple[jax.Array, None]:
        rows = jax.random.randint(key, (128,), 0, len(labels))
        z = jax.vmap(lambda image: solve(inner, jnp.zeros(16), (params, image)))(images[rows])
        logits = nnx.merge(graph, params).readout(z)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean(), None

    return Job(loss, params, 1e-2, 200, 20)


JOBS: dict[str, Callable[[int], Job]] = {
    "decay": weight_decay,
    "tanh": functools.partial(sinusoids, jnp.tanh),
    "relu": functools.partial(sinusoids, jax.nn.relu),
    "energy": energy_layer,
}
