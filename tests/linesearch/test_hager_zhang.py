"""The searches on scalar functions, and at every accepted step of a solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxcg
from jaxcg.backend.scalars import as_dtype
from jaxcg.linesearch import hager_zhang, interpolation
from jaxcg.linesearch.interpolation import Sample
from jaxcg.linesearch.search import Line, Outcome, begin
from tests.support import rosenbrock, steps

SEARCHES = {
    "wolfe": (jaxcg.line_search("wolfe"), 0.1, 0.9, np.inf),
    "tight wolfe": (jaxcg.line_search("wolfe", delta=0.01, sigma=0.1), 0.01, 0.1, np.inf),
    "strong": (jaxcg.line_search("strong-wolfe", sigma=0.01), 1e-4, 0.01, 0.01),
    "greedy": (jaxcg.line_search("strong-wolfe", delta=0.45, sigma=0.5), 0.45, 0.5, 0.5),
    "generalized": (jaxcg.line_search("generalized-wolfe", sigma2=0.02), 1e-3, 0.2, 0.02),
    "exact": (jaxcg.line_search("exact", tol=1e-8), 0, 1e-5, 1e-5),
    "armijo": (jaxcg.line_search("armijo", delta=0.3), 0.3, np.inf, np.inf),
}


@functools.partial(jax.jit, static_argnums=0)
def run(phi, conditions, step, *args):
    evaluate = jax.value_and_grad(lambda a: phi(a, *args))
    zero = jnp.zeros(())
    line = Line(*evaluate(zero), jnp.bool(False), jnp.bool(False), zero, zero)

    def trial(search):
        return hager_zhang.update(conditions, line, search, *evaluate(search.step), 2.0**-52)

    start = begin(line, zero + step, zero)
    search = lax.while_loop(lambda search: search.outcome == Outcome.SEARCHING, trial, start)
    return search, line, evaluate(search.step)


def assert_conditions(name, step, old_value, old_slope, value, slope):
    _, delta, sigma1, sigma2 = SEARCHES[name]
    armijo = value - old_value <= delta * step * old_slope
    approximate = (
        value <= old_value + 1e-6 * abs(old_value) and slope <= (2 * delta - 1) * old_slope
    )
    assert armijo or approximate
    assert sigma1 * old_slope * (1 + 1e-9) <= slope <= -sigma2 * old_slope * (1 + 1e-9)


def wavy(a, power, waves, wall, beyond):
    """Descends from 0, has many minima or a steep side, and is not finite beyond a wall."""
    smooth = -a + (a + 0.5) ** power / (2 * power) + 0.3 * jnp.cos(waves * a) / waves
    return smooth + jnp.where(a > wall, beyond, 0)


@settings(max_examples=400)
@given(
    name=st.sampled_from(list(SEARCHES)),
    exponent=st.floats(-12, 12),
    power=st.floats(2, 12),
    waves=st.floats(0.1, 100),
    wall=st.sampled_from([4.0, 50.0, np.inf]),
    beyond=st.sampled_from([np.nan, np.inf, -np.inf]),
)
def test_a_search_succeeds_from_any_first_trial(name, exponent, power, waves, wall, beyond):
    conditions = as_dtype(SEARCHES[name][0], float)
    search, line, end = run(wavy, conditions, 10**exponent, power, waves, wall, beyond)
    assert search.outcome == Outcome.ACCEPTED
    assert_conditions(name, search.step, line.value, line.slope, *end)


@settings(max_examples=25)
@given(st.sampled_from(list(SEARCHES)), st.integers(0, 2**32))
def test_every_accepted_step_of_a_solve_meets_the_conditions(name, seed):
    x0 = np.random.default_rng(seed).uniform(-3, 3, 6)
    taken = steps(rosenbrock, x0, method="GHZ1", linesearch=SEARCHES[name][0], count=25, gtol=1e-3)
    assert len(taken) > 5
    for before, after, step in taken[:-1]:
        d = before.direction[0]
        np.testing.assert_allclose(after.x[0], before.x[0] + step * d, rtol=1e-13, atol=1e-13)
        ends = [(rosenbrock(s.x[0]), s.gradient[0] @ d) for s in (before, after)]
        assert ends[0][1] < 0
        assert_conditions(name, step, *ends[0], *ends[1])


def parabola(a, offset=0.0):
    return offset + (a - 3) ** 2


@pytest.mark.parametrize("offset", [0.0, 1e25])
@pytest.mark.parametrize("first", [1e-4, 1, 1e6])
def test_a_parabola_takes_two_trials_even_if_its_values_are_all_rounding(first, offset):
    search, _, _ = run(parabola, jaxcg.line_search("wolfe"), first, offset)
    assert (search.outcome, search.trials) == (Outcome.ACCEPTED, 2)
    assert search.step == pytest.approx(3, rel=1e-9)


def test_a_jump_in_value_is_put_down_to_noise():
    def noisy(a):
        return 1e-12 * (parabola(a) - 9) + jnp.where(a > 0, 1e-9, 0)

    search, _, _ = run(noisy, jaxcg.line_search("wolfe"), 1.0)
    assert search.outcome == Outcome.ACCEPTED
    assert 0.3 <= search.step <= 5.4  # The approximate Wolfe conditions.
    assert search.noise == pytest.approx(1e-8, rel=0.1)


def test_a_high_plateau_is_not_put_down_to_noise():
    def well(a):
        return 0.5 * jnp.exp(-1e-6 * a) - jnp.exp(-((a - 1) ** 2))

    search, line, (value, _) = run(well, jaxcg.line_search("wolfe"), 1e5)
    assert (search.outcome, search.noise) == (Outcome.ACCEPTED, 0)
    assert value < line.value


def test_armijo_backtracks_from_its_initial_step():
    search = jaxcg.line_search("armijo", shrink=0.1, initial_step=2.0)
    taken = steps(rosenbrock, np.zeros(6), method="GHZ1", linesearch=search, count=10)
    powers = np.log10([2 / step for _, _, step in taken])
    np.testing.assert_allclose(powers, powers.round(), atol=1e-9)
    assert powers.min() >= 0 < powers.max()


def test_no_step_exceeds_max_step():
    search = jaxcg.line_search("wolfe", max_step=2e-3)
    lengths = [s.step for s in steps(rosenbrock, np.zeros(6), method="GHZ1", linesearch=search)]
    assert (len(lengths), max(lengths)) == (50, 2e-3)


def steps_with_a_failed_search(retries_too, **options):
    failures = []

    def tamper(state):
        now, trial = state.progress, state.trial
        if now.nit < 3 or now.in_place or (failures and not retries_too):
            return state
        failures.append(state)
        search = trial.search._replace(outcome=jnp.int32(Outcome.FAILED))
        return state._replace(trial=trial._replace(search=search))

    return steps(rosenbrock, np.zeros(6), count=9, tamper=tamper, **options), failures


@pytest.mark.parametrize("method", ["GHZ1", "auto"])
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_a_failed_search_is_retried_along_the_newton_step_or_with_a_gtol_the_gradient(method, gtol):
    taken, (failure,) = steps_with_a_failed_search(False, method=method, gtol=gtol)
    retry = taken[3].before
    assert len(taken) == 8  # The failed search got lower all the same, which counts as a step.
    assert retry.line.value == pytest.approx(float(failure.trial.search.lowest_value))
    (direction,), (gradient,) = retry.direction, retry.gradient
    if gtol is None:
        newton = np.linalg.solve(jax.hessian(rosenbrock)(retry.x[0]), -gradient)
        np.testing.assert_allclose(direction, newton, rtol=1e-4)
    else:  # In the method's own scaling, which is diagonal.
        np.testing.assert_array_equal(np.sign(direction), -np.sign(gradient))
    if gtol and method == "GHZ1":
        np.testing.assert_allclose(direction, -gradient)
    taken, failures = steps_with_a_failed_search(True, method=method, gtol=gtol)
    assert len(taken) == 3
    assert 2 <= len(failures) < 50  # Each retreats to a lower trial, until there is none.


@pytest.mark.parametrize(
    ("phi", "right", "answer"),
    [
        (lambda a: a**3 - 3 * a, 0.5, 1),
        (lambda a: a**3 - 3 * a, 1.5, 1),
        (lambda a: a**8 / 8 - a, 1e3, 1),
    ],
)
def test_the_model_is_exact_for_cubics_and_power_laws(phi, right, answer):
    samples = [Sample(a, *jax.value_and_grad(phi)(a)) for a in jnp.array([0, right])]
    assert interpolation.minimizer(*samples, jnp.zeros(())) == pytest.approx(answer)


@pytest.mark.parametrize(
    ("name", "parameters", "error", "advice"),
    [
        ("wolfe", {"delta": 0.5}, ValueError, "0 < delta < 0.5"),
        ("wolfe", {"sigma": 0.05}, ValueError, "delta < sigma < 1.*delta=0.1, sigma=0.05"),
        ("wolfe", {"sigma2": 0.5}, TypeError, "takes: delta, sigma, max_step"),
        ("wolfe", {"max_step": 0}, ValueError, "max_step > 0"),
        ("generalized-wolfe", {"sigma2": -1}, ValueError, "sigma2 >= 0"),
        ("exact", {"tol": 0}, ValueError, "0 < tol < 1"),
        ("armijo", {"shrink": 1}, ValueError, "0 < shrink < 1"),
    ],
)
def test_a_bad_parameter_is_refused(name, parameters, error, advice):
    with pytest.raises(error, match=advice):
        jaxcg.line_search(name, **parameters)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("auto", None),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [("GHZ1", "wolfe"), (jaxcg.method("auto", memory=3), None)]
        ),
    ],
)
def test_no_step_moves_an_unknown_by_more_than_max_move(method, name):
    start, search = np.array([-3.0, 0, 0, 4]), jaxcg.line_search(name, max_move=0.1)
    path = [start]
    options = {"method": method, "linesearch": search, "callback": lambda at: path.append(at.x)}
    result = jaxcg.minimize(lambda x: jnp.sum(jnp.arange(1, 5) * (x - 1) ** 2), start, **options)
    assert result.success
    np.testing.assert_allclose(result.x, 1, 1e-7)
    assert abs(np.diff(path, axis=0)).max() == pytest.approx(0.1)
