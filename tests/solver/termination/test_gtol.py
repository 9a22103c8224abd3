"""A run with a gtol: it traces no verdict, and its line searches tell its failures apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg import Status
from jaxcg.curvature import newton, noise, scales
from tests.support import KINDS, every_kind, rosenbrock


@pytest.mark.parametrize(
    ("method", "size", "gtol", "expected"),
    [
        ("GHZ1", 100, 1e-3, set()),
        ("L-BFGS", 100, 1e-3, set()),
        ("auto", 100, 0, {scales}),
        ("Newton-CG", 100, 1e-3, {scales, newton}),
        ("GHZ1", 3, None, {scales, newton, noise}),
    ],
)
def test_a_run_traces_only_what_it_needs(method, size, gtol, expected, monkeypatch):
    traced = set()
    for module in scales, newton, noise:

        def tell(*args, module=module, original=module.tell):
            traced.add(module)
            return original(*args)

        monkeypatch.setattr(module, "tell", tell)

    def solve(x0):  # No other test has this objective, so nothing is cached.
        return jaxcg.minimize(lambda x: jnp.cbrt(rosenbrock(x)), x0, method=method, gtol=gtol)

    jax.eval_shape(solve, jnp.zeros(size))
    assert traced == expected


CASES = {
    "stiff": lambda x: jnp.sum(1e8 * (x**2 - 2) ** 2),
    "offset": lambda x: 1e4 + jnp.sum(jnp.cosh(3 * x - jnp.sqrt(2))) + x[0] * x[1],
    "kink": lambda x: abs(x[0] - x[1] ** 2) + 0.1 * (x[1] - 1) ** 2,
    "wrong gradient": lambda x: x @ x + lax.stop_gradient(-5 * x.sum()),
    "edge": lambda x: x.sum() + jnp.where(x.min() < 1, jnp.nan, 0),
    "trough": lambda x: x[0] ** 2 - x[1],
}
STUCK = Status.LINE_SEARCH_FAILED, Status.STALLED


@every_kind
def test_rounding_is_told_from_the_other_failures(kind, dtype):
    @jax.jit
    def solve(x0, index):
        def fun(x):
            return lax.switch(index, list(CASES.values()), x)

        return jaxcg.minimize(fun, x0, method=KINDS[kind], gtol=0)

    for index, name in enumerate(CASES):
        for x0 in np.random.default_rng(0).uniform(2, 4, (5, 2)).astype(dtype):
            result = solve(x0, index)
            assert result.fun <= CASES[name](x0)
            if name in ("stiff", "offset"):
                for end in result, solve(result.x, index):
                    assert end.status == Status.GTOL_UNREACHABLE or not end.jac.any(), (name, x0)
            elif name == "trough":
                assert not result.success
                assert result.fun < -1e6
            else:
                assert result.status in STUCK or not result.jac.any(), (name, x0)


def test_a_run_that_stays_stuck_forgets_its_scales():
    """CUTEst's HATFLDFL. In its valley, BFGS learns to leave the stiff unknown alone."""

    def fun(x):
        return jnp.sum((x[0] + x[1] * x[2] ** jnp.arange(1, 4) - np.array([32, 56, 99]) / 1e3) ** 2)

    for shift in range(4):
        x0 = np.array([1.2, -1.2, 0.98]) * (1 + shift * 1e-13)
        assert abs(jax.grad(fun)(jaxcg.minimize(fun, x0, gtol=1e-6).x)).max() <= 1e-6


@pytest.mark.parametrize("method", ["GHZ1", "auto"])
def test_a_gtol_of_zero_takes_a_fixed_number_of_steps(method):
    result = jaxcg.minimize(rosenbrock, np.zeros(6), method=method, gtol=0, maxiter=12)
    assert (result.nit, result.status) == (12, Status.MAX_ITERATIONS)


def test_ghz1_holds_eight_vectors():
    def fun(x, weights):
        return jnp.sum(weights * (x - 1) ** 2 + 0.01 * (x - 1) ** 4)

    x = jax.ShapeDtypeStruct((100_000,), "float64")
    solve = jax.jit(lambda x0, weights: jaxcg.minimize(fun, x0, (weights,), method="GHZ1", gtol=0))
    memory = solve.lower(x, x).compile().memory_analysis()
    vectors = (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (8 * x.size)
    assert vectors <= (8.1 if jax.__version_info__ >= (0, 12) else 9.5)
