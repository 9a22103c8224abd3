"""`cg` starts afresh for another objective, and only then."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcg
from tests.support import rosenbrock
from tests.transformations.loops import at, train

LABELS = np.eye(3)[[0, 1]], np.eye(3)[[2, 0]]
SEARCH = jaxcg.scale_by_hager_zhang_linesearch()


def distance(w, labels):
    return jnp.sum(jnp.cosh(w - labels))


@pytest.mark.parametrize(
    ("opt", "inside"),
    [(jaxcg.cg("GHZ1"), lambda f: f), (optax.lbfgs(linesearch=SEARCH), jax.jit)],
    ids=["cg", "search, with the labels inside jit"],
)
@pytest.mark.slow
def test_other_labels_after_convergence(opt, inside):
    w, state = jnp.zeros((2, 3)), None
    for labels in LABELS:
        loss = inside(lambda w, labels=labels: distance(w, labels))
        w, state = at(train(opt, loss, w, 30, state=state))
        np.testing.assert_allclose(w, labels, atol=1e-6)


def test_a_change_that_no_checksum_can_see():
    labels, opt = [LABELS[0]], jaxcg.cg("GHZ1")

    def loss(w):
        return distance(w, jax.pure_callback(lambda: labels[0], LABELS[0]))

    run = jax.jit(lambda w, state: train(opt, loss, w, 60, state=state))
    w = jnp.zeros((2, 3))
    w, state = at(run(w, opt.init(w)))
    labels[0] = LABELS[1]
    path, states = run(w, state)
    assert states.status[0] == jaxcg.Status.RUNNING
    np.testing.assert_allclose(path[-1], LABELS[1], atol=1e-6)


def test_a_running_mean_in_the_aux_costs_no_memory():
    opt = jaxcg.cg(has_aux=True)

    @jax.jit
    def loss(x, mean):
        return rosenbrock(x), 0.9 * mean + 0.1 * x

    def step(carry, _):
        x, state, mean = carry
        (value, new), grad = jax.value_and_grad(loss, has_aux=True)(x, mean)
        updates, state = opt.update(grad, state, x, value=value, value_fn=loss, mean=mean)
        return (x + updates, state, new), None

    x = jnp.array([-1.2, 1.0], "float32")
    np.testing.assert_allclose(
        jax.lax.scan(step, (x, opt.init(x), x), length=60)[0][0], 1, atol=1e-3
    )


@pytest.mark.slow
def test_half_precision_stores_the_evaluation_at_the_new_parameters():
    def loss(x):
        return rosenbrock(x.astype("float32"))

    path, states = train(jaxcg.cg("GHZ1"), loss, jnp.linspace(-1, 0.5, 8, dtype="bfloat16"), 40)
    np.testing.assert_allclose(states.value, jax.vmap(loss)(path), rtol=1e-5)


@pytest.mark.parametrize("opt", [jaxcg.cg(), jaxcg.scale_by_cg(), SEARCH])
def test_init_takes_shapes(opt):
    state = opt.init({"w": jax.ShapeDtypeStruct((3,), "float32")})
    jax.tree.map(np.testing.assert_array_equal, state, opt.init({"w": jnp.zeros(3, "float32")}))


@pytest.mark.slow
def test_a_gradient_that_the_caller_masked_stays_masked_when_it_is_evaluated_again():
    opt, mask = jaxcg.cg("GHZ1"), np.array([1.0, 0.0, 1.0])

    @jax.jit
    def step(w, state, labels):
        def loss(w):
            return distance(w, labels)

        value, grad = optax.value_and_grad_from_state(loss)(w, state=state)
        grad *= mask
        updates, state = opt.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return w + updates, state

    w = jnp.zeros(3)
    state = opt.init(w)
    for labels in [np.ones(3)] + [np.full(3, -2.0)] * 10:
        w, state = step(w, state, labels)
    np.testing.assert_allclose(w, [-2, 0, -2], atol=1e-6)


@pytest.mark.slow
def test_it_rests_though_each_evaluation_sums_in_another_order():
    random = np.random.default_rng(0)
    rows = (random.normal(size=(500, 8)) + 0.2).astype("float32")

    def shuffled(_):
        return random.permutation(rows)

    def loss(w):
        data = jax.pure_callback(shuffled, rows, jax.lax.stop_gradient(w))
        return jnp.mean(jnp.logaddexp(0, -data @ w))

    with jax.enable_x64(False):
        run = jax.jit(lambda w: train(jaxcg.cg(), loss, w, 100))
        path, states = run(jnp.zeros(8))
        for statuses in states.status, run(path[-1])[1].status:  # Also from the minimum.
            first = np.argmax(statuses != jaxcg.Status.RUNNING)
            assert 0 <= first < 50
            assert (statuses[first:] == statuses[first]).all()
            assert jaxcg.Status(int(statuses[first])).name.startswith("CONVERGED")
        assert abs(jax.grad(loss)(path[-1])).max() < 1e-5


@pytest.mark.slow
def test_a_change_of_the_gradient_alone_is_seen_at_rest():
    opt, x = jaxcg.cg("GHZ1", gtol=1e-9), jnp.zeros(2)
    x, state = at(train(opt, lambda x: 1 + x @ x, x, 3))
    assert state.status == jaxcg.Status.CONVERGED
    np.testing.assert_allclose(train(opt, lambda x: 1 + x @ (x - 2), x, 5, state=state)[0][-1], 1)


@pytest.mark.parametrize("interface", ["cg", "continued"])
@pytest.mark.slow
def test_a_huge_unused_leaf_is_not_taken_for_an_overflow(interface):
    def loss(p):
        return 1 + rosenbrock(p["x"])

    with jax.enable_x64(False):
        start = {"x": jnp.zeros(3), "unused": jnp.float32(6e23)}
        if interface == "cg":
            end, state = at(train(jaxcg.cg(), loss, start, 100))
            status = state.status
        else:
            result = jaxcg.minimize(loss, jaxcg.minimize(loss, start, maxiter=3, keep_state=True))
            end, status = result.x, result.status
    assert jaxcg.Status(int(status)).name.startswith("CONVERGED")
    np.testing.assert_allclose(end["x"], 1, atol=1e-3)
