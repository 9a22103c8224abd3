"""A seeded problem is solved, and said to be, in any units, from any origin, with any constant."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg

SIZE = 12
SHAPES = {
    "a square": jnp.square,
    "steep sides": jnp.cosh,
    "straight sides": lambda r: jnp.sqrt(1 + r**2),
    "cancellation": lambda r: 1 - jnp.cos(r) + r**2 / 2,
    "a plateau": lambda r: jnp.log(1 + jnp.exp(r)) + 2 / (1 + jnp.exp(r)),
}


@jax.jit
def written(z, shape, mixing, answer, origin, units, constant):
    """Each shape is least at 0."""
    residuals = mixing @ (origin + units * z - answer)
    return jnp.sum(jax.lax.switch(shape, list(SHAPES.values()), residuals)) + constant


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32 - 1),
    shape=st.integers(0, len(SHAPES) - 1),
    from_zeros=st.booleans(),
    decades=st.sampled_from([0, 3]),
    constant=st.sampled_from([None, 0, 1e4, -1e4]),
)
def _check(dtype, seed, shape, from_zeros, decades, constant):
    random = np.random.default_rng(seed)
    mixing = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0] * random.uniform(0.3, 1, (SIZE, 1))
    answer, start = random.normal(size=(2, SIZE))
    origin, units = from_zeros * start, 10 ** random.uniform(-decades, decades, SIZE)
    problem = np.int32(shape), mixing, answer
    first, least = (float(written(x, *problem, 0, 1, 0)) for x in (start, answer))
    constant = 0 if constant is None else constant * (first - least) - least

    args = *problem, origin, units, np.asarray(constant, dtype)
    result = jaxcg.minimize(written, (start - origin) / units, args)
    assert result.success, result.message
    tolerance = 5e-3 if dtype == "float32" else 1e-5
    np.testing.assert_allclose(origin + units * result.x, answer, atol=tolerance)


def test_the_verdict_and_the_answer_survive_every_rewriting(dtype):
    _check(dtype)
