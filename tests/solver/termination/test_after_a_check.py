"""What follows from the findings of a curvature check, on plain numbers."""

import jax.numpy as jnp
import pytest

from jaxcg.solver.limits import make_limits
from jaxcg.solver.termination import progress, verdicts
from jaxcg.solver.termination.criteria import Level
from jaxcg.solver.termination.progress import Phase
from jaxcg.solver.termination.status import succeeded

DOUBLE = 2.0**-52
LEVEL = Level(jnp.float64(1), jnp.float64(900), DOUBLE)  # τ = 10⁻¹²
FLAGS = [
    *("cut_short", "lower_seen", "flat", "open_ended", "confirmed", "wrong_gradient"),
    *("undetermined", "kinked", "overflowing"),
]


def after(checks=0, noise=0.0, **given):
    """The new `Progress` and the `Verdict`, after `checks` earlier ones without progress."""
    fields = dict.fromkeys(verdicts.Findings._fields, 0.0) | dict.fromkeys(FLAGS, False)
    fields |= dict.fromkeys(["noise", "noise_of_values", "slight_noise"], noise)
    fields |= {"complete": True, "xhx": 900.0, "rise": 900.0} | given
    found = verdicts.Findings(**{name: jnp.array(each) for name, each in fields.items()})
    limits, yes = make_limits(None, 2, False, None, None, "float64"), jnp.bool(True)
    last = progress.blank("float64")._replace(checks=jnp.int32(checks))
    now, _, verdict = verdicts.after_check(
        limits, last, LEVEL, found._replace(ascent=False), yes, yes
    )
    return now, verdict


@pytest.mark.parametrize(
    ("findings", "threshold"),
    [
        ({"last_digit": 1e-10}, 1e-10),
        ({"noise": 1e-6}, 1e-6),
        ({"noise": 1e-6, "checks": 1}, 2e-6),
        ({"noise": 1e-6, "confirmed": True}, 1e-12),  # The slopes see below the noise.
        ({"noise": 1e-6, "wrong_gradient": True}, 1e-12),  # No step has been tried.
        ({"noise": 1e-6, "wrong_gradient": True, "checks": 2}, 2e-6),
        ({"checks": 2}, 1e-12),
        ({"checks": 3}, 0.1 * DOUBLE**0.5),  # The last check accepts what f has refused,
        ({"checks": 3, "wrong_gradient": True}, 1e-4),
        ({"checks": 3, "kinked": True}, 1e-12),  # but not among kinks.
    ],
)
def test_the_threshold(findings, threshold):
    assert after(**findings)[1].threshold == pytest.approx(threshold, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "findings",
    [
        {"complete": False},
        {"undetermined": True},
        {"rise": 1e-6},
        {"digit_of_way": 1.0},
        {"flat": True},
        {"kinked": True, "gx": 1.0},
        {"noise_of_slopes": 50.0, "gx": 100.0},
        {"noise": 0.1, "noise_of_values": 1e-16, "wrong_gradient": True},
    ],
)
def test_no_predicted_decrease_is_not_enough(findings):
    assert succeeded(after()[0].status)
    assert not succeeded(after(**findings)[0].status)


@pytest.mark.parametrize(
    ("decrease", "checks", "phase"),
    [
        (5e-13, 0, Phase.SEARCH),
        (5e-13, 1, Phase.SEARCH),  # Noise hid the gain of an earlier step.
        (5e-15, 0, Phase.FINISH),
        (5e-15, 1, Phase.FINISH),
        (5e-11, 1, Phase.FINISH),  # It passes only because a step was tried in vain.
    ],
)
def test_a_decrease_near_the_tolerance_is_still_taken(decrease, checks, phase):
    now, _ = after(checks, noise=1e-10, decrease=decrease)
    assert succeeded(now.status)
    assert now.phase == phase
