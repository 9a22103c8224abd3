"""Each call solves the problem as the caller has written it, and as it is now."""

import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from flax import nnx

import jaxcg
from jaxcg.problem import starts
from tests.problem.calls import lifted
from tests.support import compilations

OPTIONS = {"method": "FR"}  # The quickest to compile.


def test_a_changed_attribute_is_seen_and_nothing_compiles_again():
    model = types.SimpleNamespace(target=1.0, shift=np.zeros(2))

    def loss(x):
        return jnp.sum((x - model.target - model.shift) ** 2)

    np.testing.assert_allclose(jaxcg.minimize(loss, np.zeros(2), **OPTIONS).x, 1)
    with compilations() as seen:
        model.target = 5.0
        np.testing.assert_allclose(jaxcg.minimize(loss, np.zeros(2), **OPTIONS).x, 5)
        model.shift[0] = 2
        fresh = jaxcg.minimize(lambda x: loss(x), np.zeros(2), **OPTIONS)
    np.testing.assert_allclose(fresh.x, [7, 5])
    assert not seen


@pytest.mark.slow
def test_a_batch_sees_changes_in_every_function():
    now = {"target": 1.0, "scale": 0.5, "beta": 0.0}
    options = {
        "jac": lambda x, c: 2 * (x - c * now["target"]),
        "preconditioner": lambda v: now["scale"] * v,
        "method": jaxcg.method(lambda p, w: w * now["beta"], w=np.array([1.0, 2.0])),
        "in_axes": (None, 0),
    }

    def loss(x, c):
        return (x - c * now["target"]) ** 2

    centres = pd.Series([1.0, 2.0])
    np.testing.assert_allclose(jaxcg.minimize_batch(loss, 0.0, (centres,), **options).x, [1, 2])
    now.update(target=5.0, scale=2.0, beta=0.1)
    with compilations() as seen:
        result = jaxcg.minimize_batch(loss, 0.0, (centres,), **options)
    np.testing.assert_allclose(result.x, [5, 10])
    assert not seen


def test_the_numbers_of_a_preconditioner_and_a_rule_are_read_anew():
    now = {}
    options = {"preconditioner": lambda v: now["scale"] * v, "method": lambda p: now["beta"]}
    for scale, beta in ((2.5, 0.25), (3.5, 0.75)):
        now.update(scale=scale, beta=beta)
        call = lifted(lambda x: x**2, 1.0, **options)
        assert call.objective.precondition([jnp.ones(())]) == [scale]
        rule = call.rules.method.rule
        products = jaxcg.Products(**dict.fromkeys(jaxcg.Products.__annotations__, jnp.ones(())))
        assert rule(products) == (-1, beta, 0)


@pytest.mark.parametrize("part", ["scan", "inner jit", "exponent", "custom rule", "branch"])
def test_a_change_deep_in_the_code_is_another_program(part):
    def objective(c):
        ruled = jax.custom_jvp(lambda x: x)
        ruled.defjvp(lambda x, dot: (x[0], c * dot[0]))
        return {
            "scan": lambda x: jax.lax.scan(lambda v, _: (v * c, None), x, length=2)[0],
            "inner jit": lambda x: jax.jit(lambda x: jnp.sum(x * np.full(2, c)))(x),
            "exponent": lambda x: x**c,
            "custom rule": ruled,
            "branch": lambda x: jnp.sin(x) if c > 2 else jnp.cos(x),
        }[part]

    first, again, second = (lifted(objective(c), 1.5) for c in (2.0, 2.0, 3.0))
    assert jax.tree.structure(first) == jax.tree.structure(again)
    through_first = jax.tree.structure(first) == jax.tree.structure(second)
    program = jax.tree.structure(first if through_first else second)
    call = jax.tree.unflatten(program, jax.tree.leaves(second))
    value, (gradient,), *_ = call.objective.evaluate([jnp.array(1.5)])
    np.testing.assert_allclose((value, gradient), jax.value_and_grad(objective(3.0))(1.5))


def test_a_jitted_objective_is_not_traced_again():
    fun = jax.jit(lambda x: x**2)
    assert lifted(fun, 1.0).objective.fun is fun


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_closed_over_data_are_let_go(wrap):
    def solve():
        data = jnp.ones(5000)
        assert jaxcg.minimize(wrap(lambda x: jnp.mean((x - data) ** 2)), 0.0, **OPTIONS).success
        return weakref.ref(data)

    data = solve()
    if wrap is jax.jit:
        jax.clear_caches()
    gc.collect()
    assert data() is None


@pytest.mark.parametrize(
    "x0",
    [pd.Series([1.0, 2.0]), [jnp.ones(()), 2], [jnp.ones(()), jnp.array(2.0)], [[1, 2.0]]],
    ids=["Series", "an integer beside an array", "scalar arrays", "nested"],
)
def test_a_start_of_numbers_is_one_array(x0):
    start = starts.read(x0)
    assert start.dtype == "float64"
    np.testing.assert_array_equal((start - 2).ravel(), [-1, 0])


def test_an_integer_that_is_held_fixed_is_named():
    with pytest.warns(UserWarning, match=r"x0\['a'\] = 1.*write it as a float"):
        assert starts.read({"a": 1, "b": 0.5}) == {"a": 1, "b": 0.5}


def test_tied_parameters_are_refused():
    class Tied(nnx.Module):
        def __init__(self):
            self.a = nnx.Param(jnp.zeros(()))
            self.b = self.a

    with pytest.raises(ValueError, match=r"nnx\.split"):
        jaxcg.minimize(lambda m: (m.a[...] - 1) ** 2 + (m.b[...] - 3) ** 2, Tied())


def test_errors_name_their_cure():
    with pytest.raises(TypeError, match="close over it"):
        jaxcg.minimize(lambda x, lam: x**2 if lam > 0 else x, 1.0, (0.5,))
    with pytest.raises(ValueError, match=r"jac=jax\.jacfwd\(fun\)"):
        jaxcg.minimize(lambda x: jax.lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x), 1.0)


def test_an_object_that_looks_like_a_jitted_function_is_traced_again():
    class Model:
        lower = trace = 0.0

        def __call__(self, x):
            return jnp.sum((x - self.centre) ** 2)

    model = Model()
    for model.centre in (1.0, 4.0):
        np.testing.assert_allclose(jaxcg.minimize(model, np.zeros(2), **OPTIONS).x, model.centre)


def same_program(*calls):
    return len(set(map(jax.tree.structure, calls))) == 1


def test_a_large_array_that_is_changed_in_place_is_another_program():
    data = np.ones(5000)

    def fun(x):
        return jax.jit(lambda x: jnp.mean((x - data) ** 2))(x)

    for data[:] in (1.0, 3.0):
        np.testing.assert_allclose(jaxcg.minimize(fun, np.zeros(1), **OPTIONS).x, data[0])


def test_settings_inside_the_objective_are_part_of_the_program():
    def call(partitionable):
        def fun(x):
            with jax.threefry_partitionable(partitionable):
                return x * jax.random.bits(jax.random.key(0), (3,))[0]

        return lifted(fun, 1.0)

    assert same_program(call(True), call(True))
    assert not same_program(call(True), call(False))


def test_a_linear_solve_and_the_rules_of_jax_compile_once():
    def fun(x):
        solution = jax.scipy.sparse.linalg.cg(lambda v: (2 + x**2) * v, jnp.ones(2))[0]
        return jnp.sum(jax.nn.relu(solution) + jnp.logaddexp(x, 0))

    assert same_program(lifted(fun, np.ones(2)), lifted(fun, np.ones(2)))
    calls = []
    jax.eval_shape(lambda: calls.extend(lifted(fun, np.ones(2)) for _ in range(2)))
    assert same_program(*calls)


def test_scipy_method_sees_a_changed_rule():
    now = {}
    method = jaxcg.scipy_method(lambda p: now["share"] * p.gy / p.gg_old)
    weights, steps = np.array([1.0, 30.0]), []
    for now["share"] in (1.0, 0.0):
        result = scipy.optimize.minimize(
            lambda x: weights @ x**2,
            [30, 1],
            jac=lambda x: 2 * weights * x,
            method=method,
            tol=1e-6,
        )
        steps.append(result.nit)
    assert steps[0] < 10 < 50 < steps[1]  # Conjugate gradients, and then steepest descent.
