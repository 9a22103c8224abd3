"""Each rule of the stop, on plain numbers."""

import jax.numpy as jnp
import pytest

from jaxcg.solver.termination import criteria
from jaxcg.solver.termination.criteria import Level
from jaxcg.solver.termination.status import Events, Status, decide

DOUBLE, SINGLE = 2.0**-52, 2.0**-23


def close(number):
    return pytest.approx(number, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("value", "fall", "expected"),
    [
        (2, 500, 2e-12),
        (-2, 500, 2e-12),
        (1e9, 3, 3e-14),  # A constant added to f excuses nothing.
        (2e-30, 500e-30, 2e-42),
        (0, 5, 5e-20),
        (0, 5e30, 5e10),
        (7, 0, 0),
    ],
)
def test_a_negligible_decrease(value, fall, expected):
    assert criteria.negligible(Level(value, fall, DOUBLE)) == close(expected)


def test_the_tolerance_follows_a_narrow_dtype():
    assert criteria.tolerance(Level(2, 500, DOUBLE)) == close(2e-12)
    assert criteria.tolerance(Level(2, 500, SINGLE)) == close(2 * SINGLE / 100)


def test_a_long_run_settles_later():
    level = Level(1, 900, DOUBLE)
    assert criteria.settled(level, 5e-13, gx=0, nit=0)
    assert not criteria.settled(level, 5e-13, gx=0, nit=80)
    assert criteria.settled(level, 5e-14, gx=0, nit=80)


def test_steps_settle_within_the_rounding_of_x():
    assert criteria.settled(Level(1, 900, SINGLE), 1e-8, gx=1, nit=0)
    assert not criteria.settled(Level(1, 900, SINGLE), 1e-8, gx=0.01, nit=0)


def test_a_tolerance_from_a_very_high_start_is_too_coarse():
    assert criteria.remote(Level(0, 1e30, DOUBLE), rise=5e3)
    assert not criteria.remote(Level(0, 5e3, DOUBLE), rise=5e3)


def test_a_vanishing_step_is_far_below_the_tolerance_and_moves_x_little():
    assert criteria.vanishing(Level(1, 900, DOUBLE), 1e-20, gx=1e-10)
    assert not criteria.vanishing(Level(1, 900, DOUBLE), 1e-13, gx=1e-6)
    assert not criteria.vanishing(Level(1, 900, DOUBLE), 1e-20, gx=1e-19)


@pytest.mark.parametrize(
    ("drop", "noise", "epsilon", "expected"),
    [
        (1e-9, 0, DOUBLE, True),
        (1e-13, 0, DOUBLE, False),
        (1e-9, 1e-8, DOUBLE, False),
        (1e-7, 0, SINGLE, False),
        (1e-6, 0, SINGLE, True),
    ],
)
def test_progress_is_beyond_tolerance_rounding_and_noise(drop, noise, epsilon, expected):
    assert criteria.lower(Level(1, 900, epsilon), 1 + drop, noise) == expected


@pytest.mark.parametrize(
    ("nit", "checked", "has_gtol", "patience"),
    [(0, False, False, 10), (80, False, False, 20), (80, False, True, 540), (80, True, True, 10)],
)
def test_a_run_stalls_when_its_patience_is_over(nit, checked, has_gtol, patience):
    assert not criteria.stalled(patience, nit, checked, has_gtol)
    assert criteria.stalled(patience + 1, nit, checked, has_gtol)


def test_measurements_grow_rarer():
    assert [nit for nit in range(5000) if criteria.measurement_due(nit)] == [64, 256, 1024, 4096]


def test_an_inexact_gradient_may_hide_the_fifth_digit_of_f_or_of_x():
    assert criteria.may_hide(Level(2, 50, DOUBLE), xhx=100) == close(2e-4)
    assert criteria.may_hide(Level(0, 50, DOUBLE), xhx=100) == close(1e-6)


def test_a_slope_is_steep_beyond_the_rounding_of_f():
    assert criteria.steep(Level(3, 40, DOUBLE), gx=1, size=40)
    assert not criteria.steep(Level(3, 40, DOUBLE), gx=1, size=400)
    assert not criteria.steep(Level(3e7, 40, SINGLE), gx=1, size=40)


@pytest.mark.parametrize("value", [-200, 0, 1e4])
def test_a_function_is_bottomless_whatever_its_constant(value):
    assert criteria.bottomless(Level(value, 210, SINGLE), last_digit=5, noise=5)
    assert not criteria.bottomless(Level(value, 210, SINGLE), last_digit=1e-5, noise=1e-3)


def test_values_underflow_only_if_their_curvature_does():
    assert criteria.underflowing(Level(0, 1e-35, SINGLE), 1e-37, 1e-38)
    assert not criteria.underflowing(Level(0, 0, SINGLE), 1e-10, 1e-38)


@pytest.mark.parametrize(
    ("last", "events", "expected"),
    [
        ("RUNNING", [], "RUNNING"),
        ("RUNNING", ["converged", "max_iterations"], "CONVERGED"),
        ("RUNNING", ["nan_value", "converged"], "NAN_VALUE"),
        ("RUNNING", ["stalled", "max_evaluations"], "STALLED"),
        ("STOPPED", ["ended", "max_evaluations"], "STOPPED"),
        ("MAX_ITERATIONS", ["ended", "converged"], "CONVERGED"),
    ],
)
def test_the_first_event_decides_the_status(last, events, expected):
    happened = Events(**dict.fromkeys(events, jnp.bool(True)))
    assert decide(jnp.int32(Status[last]), happened) == Status[expected]


def test_a_last_step_refutes_a_success_only_by_far_more_than_the_tolerance():
    level = Level(200.0, 3e4, 2e-16)  # τ is 2e-10.
    assert not criteria.refutes(level, record=200 + 1e-9)
    assert criteria.refutes(level, record=200 + 1e-8)


@pytest.mark.parametrize(
    ("way", "undetermined", "expected"), [(1e33, 0, True), (1e20, 0, False), (1e19, 1e19, True)]
)
def test_an_unknown_that_has_grown_to_overflow(way, undetermined, expected):
    assert criteria.overflowing(way, undetermined, 3.4e38) == expected


@pytest.mark.parametrize(("decrease", "expected"), [(50, 0.5), (5e-8, 0.01), (0, 2**-26)])
def test_the_forcing_term_shrinks_with_the_predicted_decrease(decrease, expected):
    assert criteria.forcing(Level(2, 5, DOUBLE), decrease) == close(expected)


def test_a_refused_decrease_is_slight_or_is_noise_in_the_gradient():
    assert criteria.refused(Level(1, 900, DOUBLE), 0, 100) == close(0.1 * DOUBLE**0.5)
    assert criteria.refused(Level(1, 900, DOUBLE), 0.01, 100) == close(6.4e-5)
