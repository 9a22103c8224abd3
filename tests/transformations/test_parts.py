"""The direction and the line search, each on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from tests.support import rosenbrock
from tests.transformations.loops import train

SEARCH = jaxcg.scale_by_hager_zhang_linesearch()


def test_the_direction_follows_the_formula_under_a_fixed_rate():
    opt = optax.chain(jaxcg.scale_by_cg("FR"), optax.scale_by_learning_rate(2e-4))
    x, direction, old = np.array([-1.2, 1, 0.5]), 0, np.inf
    path, _ = train(opt, rosenbrock, jnp.array(x), 8, from_state=False)
    for reached in path:
        gradient = np.array(jax.grad(rosenbrock)(x))
        direction, old = -gradient + gradient @ gradient / old * direction, gradient @ gradient
        x = x + 2e-4 * direction
        np.testing.assert_allclose(reached, x, rtol=1e-10)


@pytest.mark.parametrize("method", ["GHZ1", "auto"])
def test_the_direction_descends_whatever_the_gradients_and_steps(method):
    opt, random = jaxcg.scale_by_cg(method), np.random.default_rng(0)

    def step(carry, given):
        x, state = carry
        ascent, state = opt.update(given[0], state, x)
        return (x - given[1] * ascent + given[2], state), ascent @ given[0]

    given = random.normal(size=(200, 5)), random.uniform(-0.2, 1, 200), random.random(200) < 0.1
    _, products = jax.lax.scan(step, (jnp.zeros(5), opt.init(jnp.zeros(5))), given)
    assert (products > 0).all()


@pytest.mark.parametrize(
    ("opt", "most"),
    [
        (optax.chain(jaxcg.scale_by_cg("GHZ1"), optax.scale(-1), SEARCH), 900),
        (optax.lbfgs(linesearch=SEARCH), 130),
    ],
    ids=["cg", "lbfgs"],
)
def test_the_search_suits_either_kind_of_direction(opt, most, dtype):
    path, states = train(opt, rosenbrock, jnp.zeros(10, dtype), 1000)
    near = np.argmax(abs(path - 1).max(axis=1) < 1e-3)
    assert 0 < optax.tree.get(states, "num_linesearch_steps")[:near].sum() < most
    np.testing.assert_allclose(path[near:], 1, atol=2e-3)


def test_the_step_meets_the_conditions_and_no_step_goes_uphill():
    conditions = jaxcg.line_search("strong-wolfe", sigma=0.01)
    opt = jaxcg.scale_by_hager_zhang_linesearch(conditions, initial_guess_strategy="one")
    x = jnp.array([-1.2, 1.0])
    value, grad = jax.value_and_grad(rosenbrock)(x)

    @jax.jit
    def search(direction):
        return opt.update(direction, opt.init(x), x, value=value, grad=grad, value_fn=rosenbrock)

    updates, state = search(-grad)
    np.testing.assert_allclose(updates, -state.learning_rate * grad)
    np.testing.assert_allclose(state.value, rosenbrock(x + updates))
    assert state.value < value
    assert abs(state.grad @ grad) <= 0.01 * grad @ grad
    assert not state.info.failed
    for direction in (grad, grad * np.nan):
        updates, state = search(direction)
        assert (updates == 0).all()
        assert (state.info.failed, state.value, state.info.num_linesearch_steps) == (True, value, 0)


def test_wrong_calls_show_the_cure():
    x = jnp.zeros(2)
    with pytest.raises(TypeError, match=r"update\(grad, state, params\)"):
        jaxcg.scale_by_cg().update(x, jaxcg.scale_by_cg().init(x))
    with pytest.raises(TypeError, match="value_fn=loss"):
        SEARCH.update(x, SEARCH.init(x), x, value=0.0, grad=x)
    with pytest.raises(ValueError, match="auto, one, keep"):
        jaxcg.scale_by_hager_zhang_linesearch(initial_guess_strategy="two")
