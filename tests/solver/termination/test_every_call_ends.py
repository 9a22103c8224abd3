"""Whatever the machine is told, it ends within its caps, on the lowest point that it has seen."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg


class Unreliable:
    """A bowl with noise, holes and wrong gradients. A point always gets the same answer."""

    def __init__(self, seed, noise, holes, wrong):
        self.seed, self.noise, self.holes, self.wrong = seed, noise, holes, wrong
        self.calls, self.usable = 0, []

    def __call__(self, x):
        assert np.isfinite(x).all()
        random = np.random.default_rng([self.seed, *(x + 0.0).view("uint32")])
        with np.errstate(over="ignore", invalid="ignore"):
            value = np.sum([1, 10, 100] * (x - 1) ** 2) + self.noise * random.normal()
            gradient = [2, 20, 200] * (x - 1) + self.wrong * random.normal(size=3)
        if random.uniform() < self.holes:
            value = random.choice([np.nan, np.inf])
        if random.uniform() < self.holes:
            gradient[random.integers(3)] = random.choice([np.nan, np.inf])
        self.calls += 1
        if np.isfinite([value, *gradient]).all():
            self.usable.append(value)
        return value, gradient


@pytest.mark.parametrize("method", ["auto", pytest.param("GHZ1", marks=pytest.mark.slow)])
@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32 - 1),
    noise=st.sampled_from([0, 1e-9, 1e-3, 1e3]),
    holes=st.sampled_from([0, 0.05, 0.4]),
    wrong=st.sampled_from([0, 1e-5, 1, 1e6]),
    gtol=st.sampled_from([None, 0, 1e-6]),
    cap=st.sampled_from(["maxiter", "maxfev"]),
    size=st.sampled_from([1, 2, 3, 7, 30, 200]),
)
def test_a_run_ends_within_its_caps_on_its_lowest_point(
    method, seed, noise, holes, wrong, gtol, cap, size
):
    fun, options = Unreliable(seed, noise, holes, wrong), {cap: size, "gtol": gtol}
    solver = jaxcg.scipy_method(method)
    result = scipy.optimize.minimize(fun, np.zeros(3), jac=True, method=solver, options=options)
    assert (result.nit if cap == "maxiter" else fun.calls) <= size
    assert fun.calls <= 1000 * (result.nit + 1)  # A failed search is bounded too.
    if not fun.usable:
        assert not result.success
    elif result.success:  # It may have passed a value that was lower only by its noise.
        assert result.fun <= min(fun.usable) + 10 * noise + 1e-9
    else:
        assert result.fun == min(fun.usable)
    if fun.usable:
        assert result.fun == fun(result.x)[0]


@pytest.mark.parametrize("wrong", [1e3, 1e6])
def test_a_gradient_that_is_all_noise_is_no_success(wrong):
    for seed in range(30):
        fun, solver = Unreliable(seed, 0, 0, wrong), jaxcg.scipy_method()
        result = scipy.optimize.minimize(fun, np.zeros(3), jac=True, method=solver)
        assert not result.success, seed
