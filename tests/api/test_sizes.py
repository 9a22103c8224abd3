"""Sizes that are surely a mistake are refused before anything is allocated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg


def squares(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("call", "needed"),
    [
        (lambda: jaxcg.minimize(squares, np.ones(2), history=10**9), 28 * 10**9),
        (lambda: jaxcg.minimize_batch(squares, np.ones(10**4), history=10**5), 28 * 10**9),
        (lambda: jaxcg.method("L-BFGS", memory=10**6), 16 * 10**12),
        (lambda: jaxcg.method("GHZ1", memory=10**6), 16 * 10**12),
        (lambda: jaxcg.inverse_hessian(squares, np.zeros(10**5), dense=True), 8 * 10**10),
        (lambda: jaxcg.minimize(squares, np.ones(10**5), method="BFGS"), 8 * 10**10),
    ],
)
def test_the_message_gives_the_bytes(call, needed):
    with pytest.raises(ValueError, match=f"{needed:,} bytes"):
        call()


@pytest.mark.parametrize("shape", [(10**4,), (100, 100)], ids=["one vmap", "two"])
def test_a_history_under_vmap(shape):
    def solve(x0):
        return jaxcg.minimize(lambda x: x**2, x0, method="FR", gtol=0, history=10**6)

    for _ in shape:
        solve = jax.vmap(solve)
    with pytest.raises(ValueError, match="1,000,000 iterates of 10,000 members"):
        solve(np.ones(shape))
