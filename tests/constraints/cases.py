"""Problems with constraints whose answers are known."""

import jax.numpy as jnp
import numpy as np

from jaxcg import Constraint

# Problem 71 of Hock and Schittkowski.
START, BOUNDS = np.array([1.0, 5.0, 5.0, 1.0]), (1.0, 5.0)
X, VALUE, MULTIPLIERS = (
    [1, 4.74299964, 3.82114998, 1.37940829],
    17.01401729,
    [0.55229366, -0.16146857],
)


def hs71(x, *_):
    return x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]


def hs71_constraints(least=25.0, squares=40.0):
    return [
        Constraint(lambda x, *_: x.prod(), least),
        Constraint(lambda x, *_: x @ x, squares, squares),
    ]


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def plane(lower, upper):
    """lower ≤ Σx ≤ upper"""
    return Constraint(lambda x, *_: x.sum(), lower, upper)


def on_plane(target, total):
    """The nearest point with Σx = total, and its multiplier."""
    multiplier = (total - np.sum(target, axis=-1)) / np.shape(target)[-1]
    return target + np.expand_dims(multiplier, -1), multiplier
