"""Hard problems in two unknowns with two constraints, which share the solver's programs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Constraint, Status

INF = np.inf


class Case(NamedTuple):
    fun: Any
    start: Any
    values: Any
    lower: Any
    upper: Any
    x: Any = None
    multipliers: Any = None
    bounds: Any = (-INF, INF)

    def solved(self, **options):
        constraint = Constraint(lambda x: jnp.stack(self.values(x)), self.lower, self.upper)
        start = np.array(self.start, float)
        return jaxcg.minimize(
            self.fun, start, constraints=constraint, bounds=self.bounds, **options
        )


def square(x):
    return x @ x


def near(*target):
    return lambda x: square(x - jnp.array(target))


def both(x):
    return x[0], x[1]


def first(x):
    return x[0], x[0]


def total(x):
    return x.sum(), x[0]


def circle(x):
    return x @ x, x[0]


def line_through(start, total_of=1.0):
    sides = [total_of, -INF], [total_of, INF]
    return Case(square, start, total, *sides, [total_of / 2] * 2, [total_of, 0])


CIRCLE = Case(jnp.sum, [1, 0], circle, [2, -INF], [2, INF], [-1, -1], [-0.5, 0])
SOLVED = {
    "circle": CIRCLE,
    "far from a circle": CIRCLE._replace(start=[1e4, 2e4]),
    "far from a line": line_through([1e6, 2e6]),
    "a tiny start": line_through([1e-13, 2e-13]),
    "a large solution": line_through([0, 0], 1e9),
    "a small solution": line_through([0, 0], 1e-9),
    "a constant in f": line_through([3, 1])._replace(fun=lambda x: 1e6 + square(x)),
    "1e20 for infinity": line_through([3, 1])._replace(lower=[1, -1e20], upper=1e20),
    "redundant": Case(square, [3, 1], lambda x: (x.sum(), 2 * x.sum()), [1, 2], [1, 2], [0.5, 0.5]),
    "constant": Case(square, [3, 1], lambda x: (x.sum(), 0 * x[0]), [1, 0], [1, 0], [0.5, 0.5]),
    "roots": Case(jnp.sum, [3, 1], jnp.sqrt, [0.1, 0.2], None, [0.01, 0.04], [0.2, 0.4]),
    "a norm from 0": Case(
        jnp.sum, [0, 0], lambda x: (jnp.linalg.norm(x), x[0]), None, [2**0.5, INF], [-1, -1]
    ),
    "complementary": Case(near(1, 2), [0, 0], lambda x: (x.prod(), x[0]), 0, [0, INF], [0, 2]),
    "linear": Case(
        lambda x: -x[0] - 2 * x[1],
        *([0, 0], lambda x: (x.sum(), x[1] - x[0]), None, [4, 1], [1.5, 2.5], [-1.5, -0.5]),
        bounds=(0, INF),
    ),
    "a vertex at 0": Case(jnp.sum, [0, 0], both, 0, None, [0, 0], [1, 1]),
    "an epigraph at 0": Case(
        lambda x: x[1], [3, 1], lambda x: (x[1] - x[0], x.sum()), 0, None, [0, 0], [0.5, 0.5]
    ),
    "no multiplier at 0": Case(square, [3, 1], lambda x: (x[1] - x[0], x[0]), 0, [0, INF], [0, 0]),
    "far, and not in f": Case(
        lambda x: (x[0] - 1) ** 2, [1, 1e5], lambda x: (x[1] - 1, x[0]), [0, 2], [0, INF], [2, 1]
    ),
    "no objective": Case(lambda _: 0.0, [3, 1], lambda x: (x @ x, x[0] - x[1]), [2, 0], [2, 0], 1),
    "flat outside": Case(
        near(1000, 0), [0, 0], lambda x: (jnp.exp(-square(x)), x[0]), [1 / np.e, -INF], None, [1, 0]
    ),
    "a power outside": Case(
        lambda x: x[1] ** 2 - x[0] ** 5, [0.5, 1], first, None, [3, INF], [3, 0], [-405, 0]
    ),
    "exp outside": Case(
        lambda x: x[1] ** 2 - jnp.exp(x[0]), [0.5, 1], first, None, [10, INF], [10, 0]
    ),
}
INFEASIBLE = {
    "a gap": Case(square, [3, 1], first, [1, -INF], [INF, 0]),
    "a narrow gap": Case(square, [3, 1], first, [1, -INF], [INF, 0.999]),
    "a gap from afar": Case(square, [1e5, 1e5], first, [1, -INF], [INF, 0.9]),
    "parallel lines": Case(square, [0, 0], lambda x: (x.sum(), x.sum()), [1, 2], [1, 2]),
    "a negative square": Case(jnp.sum, [1, 2], circle, [-1, -INF], [-1, INF]),
    "two disks": Case(jnp.sum, [1, 2], lambda x: (x @ x, near(3, 3)(x)), None, 1),
    "the bounds": Case(square, [0, 0], total, [3, -INF], None, bounds=(0, 1)),
    "a constant": Case(square, [3, 1], lambda x: (x.sum(), 0 * x[0]), 1, 1),
}


@pytest.mark.parametrize("name", SOLVED)
def test_a_success_is_the_solution(name, dtype):
    case = SOLVED[name]
    result, error = case.solved(), 1e-9 if dtype == np.float64 else 1e-4
    assert result.success, result.message
    size = np.max(np.abs(case.x)) or 1
    np.testing.assert_allclose(result.x, case.x, atol=error**0.5 * size / 10)
    assert result.report.violation <= error * max(size, 0.1)
    if case.multipliers is not None:
        np.testing.assert_allclose(result.multipliers, case.multipliers, rtol=1e-3)
    assert result.nfev < 2000


@pytest.mark.parametrize("name", INFEASIBLE)
def test_a_contradiction_is_infeasible(name, dtype):
    result = INFEASIBLE[name].solved()
    assert result.status == Status.INFEASIBLE
    assert result.report.violation > 1e-4
    assert "The worst is constraints, entry" in result.message
    assert result.nfev < 1000


def test_an_infeasible_run_ends_where_the_violation_is_least():
    x = INFEASIBLE["two disks"].solved().x
    assert 1 < x[0] < 2
    np.testing.assert_allclose(x[0], x[1], atol=1e-6)
    np.testing.assert_array_equal(INFEASIBLE["the bounds"].solved().x, 1)
    assert INFEASIBLE["a constant"].solved().report.worst == 1


def test_no_gradient_at_the_start(dtype):
    result = Case(lambda x: x[0] ** 2 + 2 * x[1] ** 2, [0, 0], circle, [1, -INF], [1, INF]).solved()
    assert result.success
    np.testing.assert_allclose(abs(result.x), [1, 0], atol=1e-3)


def test_any_feasible_point_minimizes_a_constant(dtype):
    result = Case(lambda x: 0 * x[0], [3, 1], circle, [-INF, 0.5], [1, INF]).solved()
    assert result.success
    assert result.x @ result.x <= 1
    assert result.x[0] >= 0.5


def test_noise_in_a_constraint_excuses_its_own_size():
    def cancelling(x):
        return jax.lax.optimization_barrier(x.sum() + 1e6) - 1e6, x[0]

    result = line_through([3, 1], 1.1)._replace(values=cancelling).solved()
    assert result.status == Status.CONVERGED_TO_ROUNDING
    np.testing.assert_allclose(result.x, 0.55, atol=1e-6)


@pytest.mark.parametrize("values", [lambda x: (x[0] - x[1], x[1]), lambda x: (x[1] - 1, x[1])])
def test_a_feasible_ray_is_unbounded(values, dtype):
    assert Case(lambda x: -x[0], [1, 1], values, 0, [0, INF]).solved().status == Status.UNBOUNDED


def test_a_nan_at_the_start_is_named():
    result = Case(square, [-3, 1], lambda x: (x[1], jnp.log(x[0])), 0, None).solved()
    assert result.status == Status.NAN_VALUE
    assert "The worst is constraints, entry 1." in result.message


@pytest.mark.parametrize("seed", range(5))
def test_units_do_not_matter(seed, dtype):
    of_x, (of_f, of_c) = 10 ** np.random.default_rng(seed).uniform(-4, 4, (2, 2))
    scaled = Case(
        lambda x: of_f * jnp.sum(x / of_x),
        *(of_x * [1, 0.5], lambda x: (of_c * square(x / of_x), x[0])),
        *([2 * of_c, -INF], [2 * of_c, INF]),
    )
    result = scaled.solved()
    assert result.success
    np.testing.assert_allclose(result.x / of_x, -1, rtol=1e-3)
    np.testing.assert_allclose(result.multipliers[0] * of_c / of_f, -0.5, rtol=1e-3)


@pytest.mark.parametrize("cap", ["maxiter", "maxfev"])
def test_a_cap_holds_and_claims_nothing(cap):
    whole, counter = CIRCLE.solved(), {"maxiter": "nit", "maxfev": "nfev"}[cap]
    for most in range(cap == "maxfev", int(getattr(whole, counter)) + 3):
        result = CIRCLE.solved(**{cap: most})
        assert getattr(result, counter) <= most
        assert result.fun == result.x.sum()
        assert abs(result.report.violation - abs(result.x @ result.x - 2)) < 1e-15
        assert not result.success or result.report.violation < 1e-10
        assert result.success or result.status in (Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS)
    assert result.success


@pytest.mark.parametrize("gtol", [1e-8, 1e3])
def test_a_gtol_does_not_loosen_the_constraints(gtol):
    result = CIRCLE.solved(gtol=gtol)
    assert result.status == Status.CONVERGED
    assert result.report.violation < 1e-10
    assert abs(1 - 2 * result.multipliers[0] * result.x).max() <= gtol


@pytest.mark.parametrize(
    "method",
    [
        "GHZ1",
        pytest.param("Newton-CG", marks=pytest.mark.slow),
        pytest.param(jaxcg.method("auto", memory=3), marks=pytest.mark.slow, id="L-BFGS"),
    ],
)
def test_any_method(method):
    for name in "circle", "linear", "redundant", "roots":
        result = SOLVED[name].solved(method=method)
        assert result.success, name
        np.testing.assert_allclose(result.x, SOLVED[name].x, rtol=1e-5)
    assert INFEASIBLE["two disks"].solved(method=method).status == Status.INFEASIBLE
