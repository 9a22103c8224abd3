"""Small inputs that have broken other minimizers, alone and side by side in a batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxcg
from jaxcg import Status
from tests.support import KINDS, Recorded, rosenbrock


class Case(NamedTuple):
    fun: Callable
    start: Any
    answer: Any  # The minimizer, or the status of the failure.


def barrier(x):
    return x - 10 * jnp.log(x)


SCALAR = {
    "equal gradients": Case(lambda x: 100 - x + jnp.exp(x - 100), 0, 100),
    "uphill direction": Case(lambda r: 2.5 * (1 - jnp.exp(-1.5 * (r - 0.5))) ** 2, 1, 0.5),
    "domain, from near": Case(barrier, 1.6, 10),
    "domain, from far": Case(barrier, 1000, 10),
    "start is the answer": Case(lambda x: x**2, 0, 0),
    "g·g overflows float32": Case(jnp.cosh, 80, 0),
    "false −inf ahead": Case(lambda x: jnp.where(x > 4, -jnp.inf, jnp.hypot(1, x - 3)), -90, 3),
    "NaN": Case(lambda x: x * jnp.nan, 1, Status.NAN_VALUE),
    "NaN start": Case(lambda x: x**2, np.nan, Status.NAN_VALUE),
    "NaN, zero gradient": Case(lambda x: 0 * x + jnp.nan, 1, Status.NAN_VALUE),
    "infinite": Case(lambda x: 0 * x + jnp.inf, 1, Status.INFINITE_VALUE),
    "NaN gradient": Case(lambda x: jnp.sqrt(x**2), 0, Status.NONFINITE_GRADIENT),
    "infinite gradient": Case(jnp.sqrt, 0, Status.NONFINITE_GRADIENT),
    "linear": Case(lambda x: 3 * x, 1, Status.UNBOUNDED),
    "concave": Case(lambda x: -(x**2), 1, Status.UNBOUNDED),
    "falls exponentially": Case(lambda x: -jnp.exp(x), 1, Status.UNBOUNDED),
    "least on the edge": Case(
        lambda x: x + jnp.where(x < 1, jnp.nan, 0), 2, Status.LINE_SEARCH_FAILED
    ),
}
PLANAR = {
    "float32 stall": Case(
        lambda v: (3 - v[0]) ** 2 + 100 * (v[1] - v[0] ** 2) ** 2, [0, 0], [3, 9]
    ),
    "offset": Case(lambda v: rosenbrock(v) + 1000, [-1.2, 1], [1, 1]),
    "cancelling offset": Case(
        lambda v: (rosenbrock(v) + 100 + v[0]) - 100 - v[0], [-1.2, 1], [1, 1]
    ),
    "falls along a trough": Case(lambda v: v[0] ** 2 - v[1], [1, 1], Status.UNBOUNDED),
    "NaN start": Case(rosenbrock, [np.nan, 1], Status.NAN_VALUE),
}
TABLES = {"scalar": SCALAR, "planar": PLANAR}
every_kind = pytest.mark.parametrize("kind", KINDS)


def by_index(x, index, table):
    return lax.switch(index, [case.fun for case in TABLES[table].values()], x)


@every_kind
@pytest.mark.parametrize("batched", [False, True], ids=["alone", "batch"])
@pytest.mark.parametrize("table", TABLES)
def test_right_answer_or_right_status(table, batched, kind, dtype, capfd):
    cases = TABLES[table]
    starts = jnp.array([case.start for case in cases.values()], dtype)

    def solve(x0, index):
        return jaxcg.minimize(by_index, x0, (index, table), method=KINDS[kind])

    if batched:
        args = jnp.arange(len(cases)), table
        batch = jaxcg.minimize_batch(by_index, starts, args, method=KINDS[kind], lanes=4)
        results = [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(len(cases))]
    else:
        results = [solve(start, index) for index, start in enumerate(starts)]

    for (name, case), result in zip(cases.items(), results, strict=True):
        assert result.x.dtype == result.fun.dtype == dtype
        if isinstance(case.answer, Status):
            assert (Status(int(result.status)), bool(result.success)) == (case.answer, False), name
            assert result.nfev < (200 if table == "scalar" else 2000), name
        else:
            assert result.success, f"{name}\n{result}"
            tolerance = 2e-3 if dtype == "float32" else 1e-5
            np.testing.assert_allclose(result.x, case.answer, tolerance, tolerance, err_msg=name)
        if name == "start is the answer":
            assert (result.nit, result.nfev, result.status) == (0, 1, Status.CONVERGED)
    assert capfd.readouterr() == ("", "")


def alone_and_batched(fun, x0, **options):
    """The result alone, and as the first member of a batch whose second start is NaN."""
    solve = functools.partial(jaxcg.minimize, fun, **options)
    batch = jax.vmap(solve)(jnp.stack([x0, x0 * np.nan]))
    assert batch.status[1] == Status.NAN_VALUE
    return solve(x0), jax.tree.map(lambda leaf: leaf[0], batch)


both_defaults = pytest.mark.parametrize("method", ["GHZ1", "auto"])


@both_defaults
@pytest.mark.slow
def test_overflow_in_a_trial(method, dtype):
    random = np.random.default_rng(0)
    features = 30 * random.normal(size=(1000, 3))
    labels = random.random(1000) < 1 / (1 + np.exp(-features @ [0.05, -0.03, 0.02]))
    best = np.zeros(3)
    for _ in range(20):  # Newton's method.
        p = 1 / (1 + np.exp(-features @ best))
        best -= np.linalg.solve(features.T * (p * (1 - p)) @ features, features.T @ (p - labels))

    def loss(weights):
        z = jnp.asarray(features) @ weights
        p = jnp.exp(z) / (1 + jnp.exp(z))
        return -jnp.sum(labels * jnp.log(p) + ~labels * jnp.log(1 - p))

    assert not np.isfinite(loss(-jax.grad(loss)(jnp.zeros(3))))
    for result in alone_and_batched(loss, jnp.zeros(3, dtype), method=method):
        assert result.success
        np.testing.assert_allclose(result.x, best, rtol=1e-4)


@every_kind
def test_the_best_point_is_never_lost(kind, dtype):
    fun = Recorded(jnp.abs)
    result = jaxcg.minimize(fun, dtype.type(1.1), method=KINDS[kind])
    values = fun.take()
    assert result.fun == min(values) == abs(result.x) < 1e-6
    assert result.nfev == len(values)
    for member in alone_and_batched(jnp.abs, jnp.array(1.1, dtype), method=KINDS[kind]):
        assert abs(member.x) < 1e-6


@every_kind
def test_every_budget_is_kept_and_ends_on_the_lowest_point(kind, dtype):
    fun, x0 = Recorded(lambda x: rosenbrock(x / 3) + 50 * x @ x), jnp.array([-9, 7, 8, 3], dtype)
    for cap in ("maxfev", "maxiter"):
        for budget in range(1, 25):
            result = jaxcg.minimize(fun, x0, method=KINDS[kind], **{cap: budget})
            values = fun.take()
            assert result.nfev == len(values)
            assert (result.nfev if cap == "maxfev" else result.nit) <= budget
            np.testing.assert_allclose(result.fun, fun.fun(result.x), rtol=1e-6)
            np.testing.assert_allclose(result.jac, jax.grad(fun.fun)(result.x), 1e-4, 1e-4)
            if not result.success:
                spent = Status.MAX_EVALUATIONS if cap == "maxfev" else Status.MAX_ITERATIONS
                assert (result.status, result.fun) == (spent, min(values))


def test_each_member_of_a_batch_has_its_own_budget(dtype):
    budgets = jnp.array([1, 2, 7, 20])
    x0 = jnp.array([-1.2, 1], dtype)
    result = jax.vmap(lambda cap: jaxcg.minimize(rosenbrock, x0, maxfev=cap))(budgets)
    assert (result.status == Status.MAX_EVALUATIONS).all()
    assert ((result.nfev <= budgets) & (result.nfev >= budgets - 1)).all()


@both_defaults
def test_the_sign_of_the_value_does_not_matter(method, dtype):
    def solve(offset):
        def bowl(x):
            return jnp.sum(jnp.arange(1, 61) * x**2) + offset

        return jaxcg.minimize(bowl, jnp.ones(60, dtype), method=method)

    result = jax.vmap(solve)(jnp.array([0.1, -0.1], dtype))
    assert (result.status == Status.CONVERGED).all()
    assert abs(result.nit[0] - result.nit[1]) <= 0.1 * result.nit[0]
    assert solve(-0.1).status == Status.CONVERGED


@both_defaults
def test_a_tight_gtol_is_honoured(method, dtype):
    def quartic(x):
        return (x - 0.1) ** 4

    for result in alone_and_batched(quartic, jnp.ones((), dtype), method=method, gtol=1e-12):
        assert result.status == Status.CONVERGED
        assert abs(jax.grad(quartic)(result.x)) <= 1e-12


@every_kind
def test_scale_does_not_matter(kind, dtype):
    def solve(scale):
        gtol = scale * (1e-3 if dtype == "float32" else 1e-6)
        x0 = jnp.array([-1.2, 1], dtype)
        return jaxcg.minimize(lambda x: scale * rosenbrock(x), x0, method=KINDS[kind], gtol=gtol)

    extremes = [1e-25, 1e25] if dtype == "float32" else [1e-200, 1e200]
    result = jax.vmap(solve)(jnp.array([1, 1e-12, 1e12, *extremes], dtype))
    assert (result.status == Status.CONVERGED).all()
    np.testing.assert_allclose(result.x, 1, atol=1e-2)
    np.testing.assert_allclose(result.nit, result.nit[0], rtol=0.5)
    assert solve(1e12).success


@every_kind
def test_complex_unknowns(kind, dtype):
    centre = jnp.array([2 - 1j, 0.5j, -3])

    def fun(z):
        return jnp.sum(jnp.arange(1, 4) * abs(z - centre) ** 2)

    x0 = jnp.array([1 + 1j, 2 + 2j, 3 + 3j])
    for result in alone_and_batched(fun, x0, method=KINDS[kind]):
        assert result.success
        assert result.x.dtype == x0.dtype
        np.testing.assert_allclose(result.x, centre, atol=1e-5)


@both_defaults
def test_a_matrix_keeps_its_shape(method, dtype):
    design, answer = np.split(np.random.default_rng(0).normal(size=(45, 5)).astype(dtype), [40])

    def fun(b):
        return jnp.sum((design @ answer - design @ b) ** 2)

    for result in alone_and_batched(fun, jnp.zeros((5, 5), dtype), method=method):
        assert result.success
        np.testing.assert_allclose(result.x, answer, atol=1e-4, strict=True)


@every_kind
def test_a_wrong_gradient_is_no_success(kind, dtype):
    def jac(x, sign, shift):
        return sign * 2 * x + shift

    x0 = jnp.array([1, 2], dtype)
    for args in ((-1.0, 0.0), (1.0, 5.0)):
        result = jaxcg.minimize(squares, x0, args, jac=jac, method=KINDS[kind])
        assert result.status in (Status.LINE_SEARCH_FAILED, Status.STALLED)
        assert result.fun <= 5


def squares(x, *_):
    return x @ x


@pytest.mark.slow
@every_kind
def test_a_kink_is_not_mistaken_for_rounding(kind, dtype):
    def solve(x0, left):
        def ridge(v):
            across = v[0] - v[1] ** 2
            return 1 + jnp.maximum(50 * across, -left * across) + (v[1] - 2) ** 2

        return jaxcg.minimize(ridge, x0, method=KINDS[kind])

    starts = np.random.default_rng(0).normal(size=(30, 2)).astype(dtype)
    result = jax.vmap(solve)(starts, jnp.tile(jnp.array([50, 1, 0.01], dtype), 10))
    assert ((result.fun < 1.001) | ~result.success).all()
