"""`jaxcg.cg` in the place of `optax.lbfgs`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from jaxcg import Status
from tests.support import rosenbrock
from tests.transformations.loops import at, train, update


def iterates_of_minimize(fun, x0, count, **options):
    seen = []
    jaxcg.minimize(fun, x0, maxiter=count, callback=lambda now: seen.append(now.x), **options)
    return np.array(seen)


@pytest.mark.parametrize("method", ["GHZ1", "auto", "HZ_6.6", "Beale-Powell"])
@pytest.mark.slow
def test_the_iterates_are_those_of_minimize_and_then_rest(method):
    x0 = jnp.linspace(-1, 0.5, 14)
    path, states = train(jaxcg.cg(method), rosenbrock, x0, 2000)
    np.testing.assert_allclose(
        path[:20], iterates_of_minimize(rosenbrock, x0, 20, method=method), atol=1e-8
    )
    np.testing.assert_allclose(states.value, jax.vmap(rosenbrock)(path), atol=1e-18)
    np.testing.assert_allclose(states.grad, jax.vmap(jax.grad(rosenbrock))(path), atol=1e-9)
    converged = np.argmax(states.status == Status.CONVERGED)
    assert states.status[0] == Status.RUNNING
    assert states.status[-1] == Status.CONVERGED
    np.testing.assert_allclose(path[converged:], 1, atol=1e-5)
    assert abs(states.grad[-1]).max() < 1e-11  # A caller's own tolerance may be tighter than 1e-6.
    assert (states.info.num_linesearch_steps[-10:] == 0).all()
    assert optax.tree.get(at(states), "count") == 2000


@pytest.mark.slow
def test_the_default_method_makes_the_evaluations_of_minimize_on_a_large_problem():
    features = np.random.default_rng(0).normal(size=(4000, 80)) * np.geomspace(1, 30, 80)

    def loss(w):
        return jnp.mean(jnp.logaddexp(0, features @ w + 1)) + w @ w

    scales = np.geomspace(1, 3, 80)
    options = {"preconditioner": lambda v: v / scales, "gtol": 1e-5}
    path, states = train(jaxcg.cg(**options), loss, jnp.zeros(80), 200)
    options["method"] = jaxcg.method("auto", memory=48)  # `cg` does not choose by the objective.
    for count in (1, 5, 12, 20):
        expected = jaxcg.minimize(loss, jnp.zeros(80), maxiter=count, **options)
        np.testing.assert_allclose(path[count - 1], expected.x, atol=1e-9)
    whole = jaxcg.minimize(loss, jnp.zeros(80), **options)
    assert states.info.num_linesearch_steps.sum() <= 1.2 * whole.nfev
    np.testing.assert_allclose(states.grad, jax.vmap(jax.grad(loss))(path), atol=1e-10)
    assert (np.diff(states.value) <= 1e-10).all()
    assert states.status[-1] == Status.CONVERGED
    assert abs(states.grad[-1]).max() <= 1e-5
    assert (path[-20:] == path[-1]).all()


@pytest.mark.slow
def test_the_state_may_be_donated():
    opt, x = jaxcg.cg(jaxcg.method("auto", memory=2)), jnp.zeros(2)
    step = jax.jit(lambda *carry: update(opt, rosenbrock, *carry), donate_argnums=(0, 1))
    carry = x, opt.init(x)
    for _ in range(100):
        carry = step(*carry)
    np.testing.assert_allclose(carry[0], 1)


@pytest.mark.slow
def test_every_method_keeps_the_types_of_its_state():
    params = {"a": jnp.zeros(12, "float32"), "b": jnp.zeros((), "bfloat16")}

    def loss(params):
        return rosenbrock(params["a"]) + params["b"].astype("float32") ** 2

    # The default test, which is most of the tracing, is the same for all methods of one kind.
    x = jax.tree.leaves(params)
    kinds = {type(jaxcg.method(name).fit(x, False)): name for name in jaxcg.methods()}
    for method in jaxcg.methods():
        opt = jaxcg.cg(method, gtol=None if method in kinds.values() else 1e-3)
        start = params, jax.eval_shape(opt.init, params)
        after = jax.eval_shape(lambda *start, opt=opt: update(opt, loss, *start, False), *start)
        assert after == jax.eval_shape(lambda start: start, start), method
        assert "float64" not in str(after)


@pytest.mark.slow
def test_a_failed_search_leaves_the_parameters_no_worse_and_shows():
    def loss(x):
        return jnp.sum(x + jnp.where(x < 1, jnp.nan, 0))

    path, states = train(jaxcg.cg(), loss, jnp.array([2.0]), 12)
    assert (np.diff(states.value) <= 0).all()
    np.testing.assert_allclose(states.value, path[:, 0])
    assert states.info.failed[0]
    assert states.status[-1] == Status.LINE_SEARCH_FAILED
    assert 1 <= path[-1, 0] < 1.001


@pytest.mark.slow
def test_vmap_with_complex_parameters_and_one_bad_member(dtype):
    def solve(centre):
        def loss(z):
            return jnp.sum(jnp.arange(1, 4) * abs(z - centre) ** 2)

        path, states = train(jaxcg.cg("GHZ1"), loss, jnp.array([1 + 1j, 2 + 2j, 3 + 3j]), 30)
        return path, states, jax.grad(loss)(path[0])

    path, states, first = jax.vmap(solve)(jnp.array([2 - 1j, np.nan, 0.5j]))
    np.testing.assert_allclose(path[::2, -1], [[2 - 1j] * 3, [0.5j] * 3], atol=1e-5)
    np.testing.assert_allclose(states.grad[0, 0], first[0], rtol=1e-4)
    assert states.status[1, -1] == Status.NAN_VALUE
    assert (path[1] == jnp.array([1 + 1j, 2 + 2j, 3 + 3j])).all()


@pytest.mark.slow
def test_it_recovers_from_a_nan_gradient():
    opt, x = jaxcg.cg("GHZ1"), jnp.zeros(2)

    def step(carry, poison):
        value, grad = jax.value_and_grad(rosenbrock)(carry[0])
        grad = grad + poison
        updates, state = opt.update(grad, carry[1], carry[0], value=value, value_fn=rosenbrock)
        return (carry[0] + updates, state), None

    poison = jnp.zeros(80).at[jnp.array([0, 5, 6, 7, 8, 9])].set(np.nan)
    np.testing.assert_allclose(jax.lax.scan(step, (x, opt.init(x)), poison)[0][0], 1, atol=1e-6)


def coupled(p):
    return rosenbrock(p["free"] - p["frozen"])


PARTS = {"free": jnp.zeros(3), "frozen": jnp.full(3, 0.5)}
FROZEN = {"free": False, "frozen": True}


@pytest.mark.slow
def test_a_chain_that_freezes_and_clips():
    opt = optax.chain(optax.freeze(FROZEN), optax.clip_by_global_norm(300.0), jaxcg.cg("GHZ1"))
    path, _ = train(opt, coupled, PARTS, 150)
    assert (path["frozen"] == 0.5).all()
    np.testing.assert_allclose(path["free"][-1], 1.5, atol=1e-6)


@pytest.mark.slow
def test_masking():
    opt = optax.selective_transform(jaxcg.cg(), freeze_mask=FROZEN)

    def step(carry, _, value_fn=lambda p: coupled({**p, "frozen": PARTS["frozen"]})):
        params, state = carry
        value, grad = jax.value_and_grad(coupled)(params)
        updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=value_fn)
        return (optax.apply_updates(params, updates), state), None

    (params, _), _ = jax.lax.scan(step, (PARTS, opt.init(PARTS)), length=80)
    np.testing.assert_allclose(jax.tree.leaves(params), [[1.5] * 3, [0.5] * 3], atol=1e-6)
    with pytest.raises(TypeError, match=r"optax\.freeze"):
        step((PARTS, opt.init(PARTS)), None, value_fn=coupled)


@pytest.mark.slow
def test_injected_hyperparameters_and_extra_arguments():
    def build(phi, gtol):
        return jaxcg.cg(jaxcg.method("GHZ1", phi=phi), gtol=gtol)

    def loss(x, centre, weight=1.0):
        return weight * rosenbrock(x - centre)

    opt = optax.inject_hyperparams(build)(phi=optax.linear_schedule(2, 1, 10), gtol=1e-2)
    centres = {"centre": jnp.full(60, 2.0)}
    path, states = train(opt, loss, jnp.zeros(2), 60, batches=centres)
    assert 1e-8 < abs(states.inner_state.grad[-1]).max() <= 1e-2
    state = at(states)
    state.hyperparams["gtol"] = jnp.array(1e-10)
    path, _ = train(opt, loss, path[-1], 60, batches=centres, state=state)
    np.testing.assert_allclose(path[-1], 3, atol=1e-9)
    assert optax.inject_hyperparams(jaxcg.cg)("GHZ1", gtol=0.1).init(path[0]).hyperparams["gtol"]


@pytest.mark.parametrize("from_state", [False, True], ids=["fresh values", "stale values"])
@pytest.mark.parametrize(
    "opt",
    [jaxcg.cg(), optax.lbfgs(linesearch=jaxcg.scale_by_hager_zhang_linesearch())],
    ids=["cg", "lbfgs"],
)
@pytest.mark.slow
def test_no_step_raises_the_loss_of_its_own_minibatch(opt, from_state):
    random = np.random.default_rng(0)
    inputs = random.normal(size=(100, 30, 4))
    batches = {
        "inputs": inputs,
        "targets": inputs.sum(axis=2) + 0.1 * random.normal(size=(100, 30)),
    }

    def loss(w, inputs, targets):
        return jnp.mean((inputs @ w - targets) ** 2)

    path, states = train(opt, loss, jnp.zeros(4), 100, from_state, batches)
    before = jax.vmap(loss)(jnp.concatenate([jnp.zeros((1, 4)), path[:-1]]), **batches)
    after = jax.vmap(loss)(path, **batches)
    assert (after <= before * (1 + 1e-12)).all()
    np.testing.assert_allclose(optax.tree.get(states, "value"), after, rtol=1e-12)
    np.testing.assert_allclose(path[-1], 1, atol=0.15)


@pytest.mark.slow
def test_a_new_loss_after_convergence_without_jit():
    opt, x = jaxcg.cg(gtol=1e-6), jnp.zeros(2)
    state = opt.init(x)
    for centre in (1.0, 1.0, 1.0, 3.0):
        x, state = update(opt, lambda x, c=centre: jnp.sum((x - c) ** 2), x, state, False)
        np.testing.assert_allclose(x, centre, atol=0.9 * centre)
    assert x[0] > 1.1


@pytest.mark.slow
def test_a_stale_value_is_noticed_when_a_number_changes_without_jit():
    def loss(x, centre):
        return jnp.sum((x - centre) ** 2)

    opt, x = jaxcg.cg("GHZ1"), jnp.zeros(2)
    x, state = update(opt, loss, x, opt.init(x), centre=1.0)
    x, state = update(opt, loss, x, state, centre=3.0)
    assert (state.value, state.status) == (loss(x, 3.0), Status.RUNNING)
    np.testing.assert_allclose(update(opt, loss, x, state, centre=3.0)[0], 3)


def test_wrong_calls_show_the_cure():
    opt, x = jaxcg.cg(), jnp.zeros(2)
    with pytest.raises(TypeError, match=r"(?s)needs value and value_fn.*value_fn=loss\)"):
        opt.update(x, opt.init(x), x)
    with pytest.raises(TypeError, match="needs params"):
        opt.update(x, opt.init(x), value=1.0, grad=x, value_fn=rosenbrock)
    with pytest.raises(ValueError, match=r"another method.*init"):
        update(opt, rosenbrock, x, jaxcg.cg("GHZ1").init(x), False)
    with pytest.raises(TypeError, match="without its aux"):
        opt.update(x, opt.init(x), x, value=(1.0, x), grad=x, value_fn=rosenbrock)
    with pytest.raises(TypeError, match="no learning rate"):
        jaxcg.cg(1e-3)
    with pytest.raises(ValueError, match="Did you mean"):
        jaxcg.cg("GHZ3")
    with pytest.raises(ValueError, match="gtol >= 0"):
        jaxcg.cg(gtol=-1)


@pytest.mark.parametrize(("gtol", "vectors"), [(0, 3), (None, 4)])
def test_ghz1_holds_three_vectors_and_the_start_for_the_default_test(gtol, vectors):
    state = jaxcg.cg("GHZ1", gtol=gtol).init(jnp.zeros(1000))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 1000 * vectors + 100


@pytest.mark.slow
def test_a_frozen_leaf_stays_on_or_outside_its_bound():
    def loss(p):
        fixed = jnp.sqrt(p["on"]) + p["outside"] ** 2
        return jnp.sum((p["free"] - jnp.array([2, -1])) ** 2) + fixed

    start = {"free": jnp.ones(2), "on": 0.0, "outside": -1.0, "unused": -2.0}
    mask = {name: name != "free" for name in start}
    opt = optax.chain(optax.freeze(mask), jaxcg.cg("FR", bounds=(0, None)))
    params = jax.tree.map(jnp.asarray, start)
    state, step = opt.init(params), jax.jit(lambda p, state: update(opt, loss, p, state))
    for _ in range(10):
        params, state = step(params, state)
    np.testing.assert_allclose(params.pop("free"), [2, 0], atol=1e-6)
    assert params == {"on": 0, "outside": -1, "unused": -2}


def test_bounds_from_an_iterator_last():
    opt, x = jaxcg.cg("FR", bounds=zip([0, 0, 0], [1, 2, 3], strict=True)), jnp.zeros(3)
    state = opt.init(x)
    assert jax.eval_shape(lambda: update(opt, lambda x: x @ x, x, state))[0].shape == (3,)


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="JAX 0.10 drops a barrier early")
def test_an_update_does_not_copy_the_pairs():
    opt = jaxcg.cg(jaxcg.method("auto", memory=5))

    def last(x):
        return at(train(opt, rosenbrock, x, 3))[0]

    program = jax.jit(last).lower(jnp.zeros(1000)).compile().as_text()
    assert "f64[10,1000]{1,0} fusion(" in program
    assert "f64[10,1000]{1,0} copy(" not in program
