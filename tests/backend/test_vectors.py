import jax
import numpy as np
import pytest

from jaxcg.backend import vectors


@pytest.mark.parametrize("shape", [(), (0,), (7,), (1024,), (37, 41)])
def test_joint_reductions_match_numpy_whether_or_not_they_fold(shape):
    a, b, c = np.random.default_rng(0).normal(size=(3, *shape))

    def terms(u, v):
        return [vectors.product(u, v), abs(u)]

    reduce = jax.jit(lambda u, v: vectors.reduce(terms, u, v, dtype=float, maxima=1))
    total, largest = reduce([a, b + 1j * c], [b, a - 2j * c])
    assert total == pytest.approx(np.vdot(a, b) + np.vdot(b + 1j * c, a - 2j * c).real)
    assert largest == pytest.approx(np.max([abs(a), abs(b + 1j * c)], initial=0))
