import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcg
from tests.support import rosenbrock


def test_convergence_draws_each_history():
    one = jaxcg.minimize(rosenbrock, jnp.zeros(2), history=50)
    batch = jaxcg.minimize_batch(rosenbrock, -jnp.ones((3, 2)), history=50)
    ax = jaxcg.plot.convergence({"one": one, "batch": batch}, ax=Figure().subplots())
    assert len(ax.lines) == 4
    np.testing.assert_array_equal(ax.lines[0].get_data(), (one.history.nfev, one.history.grad_norm))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "batch"]
    assert (ax.get_xlabel(), ax.get_yscale()) == ("evaluations", "log")
    ax = jaxcg.plot.convergence(one, x="nit", y="fun", ax=Figure().subplots())
    np.testing.assert_array_equal(ax.lines[0].get_data(), (np.arange(50), one.history.fun))
    with pytest.raises(ValueError, match="history=1000"):
        jaxcg.plot.convergence(jaxcg.minimize(rosenbrock, jnp.zeros(2)))


def test_a_profile_counts_ties_failures_and_zero_costs():
    costs = {"a": [1, 6, np.nan, 0, np.nan], "b": [2, 2, 5, 0, np.inf]}
    a, b = jaxcg.plot.performance_profile(costs, max_factor=8, ax=Figure().subplots()).lines
    np.testing.assert_allclose(a.get_data(), [[1, 3, 8], [0.4, 0.6, 0.6]])
    np.testing.assert_allclose(b.get_data(), [[1, 2, 8], [0.6, 0.8, 0.8]])
    with pytest.raises(ValueError, match="NaN where it failed"):
        jaxcg.plot.performance_profile({"a": [1], "b": [1, 2]})
