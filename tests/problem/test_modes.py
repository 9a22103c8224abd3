"""Derivatives, named axes, exports and JAX's strict modes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental.ode import odeint

import jaxcg
from tests.support import rosenbrock
from tests.transformations.loops import update

OPTIONS = {"method": "FR"}  # The quickest to compile.


@pytest.mark.slow
def test_weight_decay_that_spares_the_biases():
    def loss(p, c):
        return jnp.sum((p["b"] - 1) ** 2) + jnp.sum((p["w"] - 1) ** 2 + c * p["w"] ** 2)

    def size(c):
        start = {"w": jnp.zeros(2), "b": jnp.zeros(3)}
        return jnp.sum(jaxcg.minimize(loss, start, (c,), **OPTIONS).x["w"] ** 2)

    np.testing.assert_allclose(jax.jit(jax.grad(size))(1.0), -0.5, rtol=1e-5)


@pytest.mark.slow
def test_constant_data_are_not_differentiated():
    def loss(x, t, y):
        return jnp.sum((x * jnp.sqrt(jax.pure_callback(lambda t: t, t, t)) - y) ** 2)

    def fit(y):
        return jaxcg.minimize(loss, 0.0, (np.arange(4.0), y), **OPTIONS).x

    slope = jax.jit(lambda y: jax.jvp(fit, (y,), (y,))[1])(jnp.ones(4))
    np.testing.assert_allclose(slope, np.sqrt(np.arange(4)).sum() / 6, rtol=1e-5)


def by_odeint(k):
    return odeint(lambda y, _, k: -k * y, 1.0, jnp.array([0.0, 1.0]), k)[1]


@jax.custom_vjp
def by_a_loop(k):
    def step(carry):
        return carry[0] + 1, carry[1] * jnp.exp(-k / 4)

    return lax.while_loop(lambda carry: carry[0] < 4, step, (0, jnp.ones_like(k)))[1]


by_a_loop.defvjp(lambda k: (by_a_loop.fun(k),) * 2, lambda y, cotangent: (-y * cotangent,))


@jax.custom_vjp
def by_numpy(k):
    return jax.pure_callback(lambda k: np.exp(-k), k, k)


by_numpy.defvjp(
    lambda k: (by_numpy(k),) * 2, lambda y, cotangent: (-by_numpy.fun(-jnp.log(y)) * cotangent,)
)


@pytest.mark.parametrize("decay", [by_odeint, by_a_loop, by_numpy], ids=["odeint", "loop", "numpy"])
@pytest.mark.slow
def test_an_objective_with_reverse_mode_only(decay):
    def rate(a):
        return jaxcg.minimize(lambda k: (decay(k * a / 0.5) - a) ** 2, 1.0, **OPTIONS).x

    np.testing.assert_allclose(jax.jit(jax.grad(rate))(0.5), -2 - 2 * np.log(2), rtol=1e-4)


def by_member(x):
    return jnp.sum((x - lax.axis_index("i")) ** 2)


@pytest.mark.slow
def test_a_named_axis_with_a_callback_and_in_a_preconditioner():
    seen = []

    def solve(x):
        options = {"preconditioner": lambda v: v / (1 + lax.axis_index("i")), **OPTIONS}
        return jaxcg.minimize(by_member, x, callback=seen.append, **options)

    result = jax.vmap(solve, axis_name="i")(jnp.full(3, 5.0))
    np.testing.assert_allclose(result.x, [0, 1, 2], atol=1e-6)
    assert len(seen) == result.nit.sum()


@pytest.mark.parametrize("named", [True, False], ids=["named", "callback"])
@pytest.mark.slow
def test_vmap_of_a_batch(named):
    seen = []

    def solve(starts):
        fun, callback = (by_member, None) if named else (lambda x: x**2, seen.append)
        return jaxcg.minimize_batch(fun, starts, callback=callback, lanes=2, **OPTIONS)

    result = jax.vmap(solve, axis_name="i")(jnp.full((3, 2), 5.0))
    np.testing.assert_allclose(result.x.T, [named * np.arange(3)] * 2, atol=1e-6)
    assert named or len(seen) == result.nit.sum()


def test_an_export_for_any_number_of_rows():
    def fit(rows):
        return jaxcg.minimize(lambda w: jnp.mean((rows @ w - 1) ** 2), jnp.zeros(100)).x

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 100"), "float64")
    np.testing.assert_allclose(jax.export.export(jax.jit(fit))(shape).call(np.eye(100)), 1, 1e-4)


@pytest.mark.parametrize(
    ("method", "size"), [("auto", 3), ("auto", 70), ("GHZ1_6.6", 20), ("Beale-Powell", 3)]
)
@pytest.mark.slow
def test_strict_modes(method, size):
    """These faults all show while tracing."""
    x, opt = jnp.zeros(size, "float32"), jaxcg.cg(method)

    def loss(x, c):
        return rosenbrock(x - c)

    def everything(c):
        options = {"method": method, "maxiter": np.int16(5), "history": 3}
        closed = jax.grad(lambda c: jaxcg.minimize(lambda x: loss(x, c), x, **options).x.sum())(c)
        batch = jaxcg.minimize_batch(
            loss, x, (jnp.stack([c] * 3),), in_axes=(None, 0), lanes=2, **options
        )
        step = update(opt, lambda x: loss(x, c), x, opt.init(x))[0]
        return closed, batch.x[0], optax.apply_updates(x, step)

    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
    ):
        assert [each.dtype for each in jax.eval_shape(everything, x)] == ["float32"] * 3


def test_a_bar_under_a_checkpointed_gradient(capsys):
    @jax.checkpoint
    def solution(c):
        return jaxcg.minimize(lambda x: (x - c) ** 2, 0.0, progress=True, **OPTIONS).x ** 2

    np.testing.assert_allclose(jax.jit(jax.grad(solution))(3.0), 6, rtol=1e-5)
    jax.effects_barrier()
    assert "jaxcg" in capsys.readouterr().err


def bowl(x):
    return jnp.sum((x - 2) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode",
    [lambda: jax.debug_nans(True), lambda: jax.transfer_guard("disallow")],
    ids=["debug_nans", "transfer_guard"],
)
def test_modes_for_debugging(mode):
    x, starts, opt = jnp.zeros(3), jnp.zeros((2, 3)), jaxcg.cg("FR", gtol=1e-6)
    value, grad = jax.value_and_grad(bowl)(x)
    with mode():
        result = jaxcg.minimize(bowl, x, history=50)
        ends = [
            result.x,
            jaxcg.minimize(bowl, x, driver="fused", gtol=1e-6, **OPTIONS).x,
            jaxcg.minimize_batch(bowl, starts, gtol=1e-6, **OPTIONS).x,
            jax.jit(lambda x: jaxcg.minimize(bowl, x, gtol=1e-6, **OPTIONS).x)(x),
            opt.update(grad, opt.init(x), x, value=value, grad=grad, value_fn=bowl)[0],
            jax.jit(lambda x: update(opt, bowl, x, opt.init(x)))(x)[0],
        ]
        inverse = jaxcg.inverse_hessian(bowl, result)
        assert "CONVERGED" in repr(result)
    for end in ends:
        np.testing.assert_allclose(end, 2)
    np.testing.assert_allclose(inverse.errors, 0.5**0.5)
