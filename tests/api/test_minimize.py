"""What `minimize` accepts, returns and refuses."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from tests.support import KINDS, every_kind, rosenbrock


def bowl(x):
    return jnp.sum((x - 2) ** 2, keepdims=True)


@pytest.mark.parametrize(
    ("x0", "shape"),
    [
        (1.0, ()),
        (1, ()),
        ([0, 1], (2,)),
        ((0.5, 1), (2,)),
        (np.ones(2), (2,)),
        (np.arange(2), (2,)),
    ],
)
def test_loose_types_work_as_in_scipy(x0, shape, dtype):
    result = jaxcg.minimize(bowl, x0)
    np.testing.assert_allclose(result.x, np.full(shape, 2, dtype), atol=1e-6, strict=True)
    assert result.fun.shape == ()


def test_float32_stays_float32_with_x64_on():
    result = jaxcg.minimize(lambda x: x @ x, jnp.zeros(3, "float32"))
    assert (result.success, result.nit, result.x.dtype) == (True, 0, "float32")


@pytest.mark.parametrize(
    "method", [*KINDS.values(), jaxcg.method("GHZ1", memory=3), "Beale-Powell"]
)
@pytest.mark.slow
def test_each_leaf_keeps_its_dtype_and_others_pass_through(method):
    x0 = {
        "single": jnp.zeros(3, "float32"),
        "double": np.zeros((2, 2)),
        "complex": jnp.zeros(2, "complex64"),
        "python": 0.0,
        "empty": jnp.zeros(0),
        "others": (jnp.arange(3), 7, "text", True, jnp.tanh, None),
    }

    def fun(x):
        counts, seven = x["others"][:2]
        assert x["others"][1:] == (7, "text", True, jnp.tanh, None)
        errors = x["single"] - counts, 3 * (x["double"] - seven), x["complex"] - 1j, x["python"] - 1
        return sum(jnp.sum(abs(error) ** 2) for error in errors)

    with pytest.warns(UserWarning, match="held fixed"):
        result = jaxcg.minimize(fun, x0, method=method)
    assert result.success
    assert result.x["others"][0] is x0["others"][0]
    assert result.jac["others"] == (None,) * 6
    expected = np.float32([0, 1, 2]), np.full((2, 2), 7.0), np.complex64([1j, 1j]), np.float64(1)
    for name, answer in zip(x0, expected, strict=False):
        np.testing.assert_allclose(result.x[name], answer, atol=1e-5, strict=True)
        assert result.jac[name].dtype == answer.dtype


@every_kind
@pytest.mark.slow
def test_a_float64_loss_of_float32_parameters(kind):
    def fun(x):
        return rosenbrock(x.astype("float64") / math.pi)

    result = jaxcg.minimize(fun, jnp.zeros(2, "float32"), method=KINDS[kind])
    assert (result.success, result.x.dtype, result.fun.dtype) == (True, "float32", "float64")
    np.testing.assert_allclose(result.x, math.pi, rtol=1e-3)


@pytest.mark.parametrize("half", ["bfloat16", "float16"])
def test_half_precision_parameters_keep_their_dtype(half):
    def fun(x):
        return jnp.sum(jnp.arange(1, 4) * (x.astype("float32") - 1.3) ** 2)

    result = jaxcg.minimize(fun, jnp.zeros(3, half))
    assert result.x.dtype == result.jac.dtype == half
    np.testing.assert_allclose(result.x.astype(float), 1.3, rtol=1e-2)


@pytest.mark.slow
def test_an_equinox_model_is_trained(dtype):
    model = eqx.nn.MLP(1, "scalar", 12, 2, activation=jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-2, 2, 30)[:, None]

    def loss(model, inputs):
        return jnp.mean((jax.vmap(model)(inputs) - jnp.sin(2 * inputs[:, 0])) ** 2)

    result = jaxcg.minimize(loss, model, inputs, maxiter=300)
    assert result.x.activation is jnp.tanh
    assert loss(result.x, inputs) < 1e-4
    batch = eqx.filter_vmap(lambda s: jaxcg.minimize(loss, model, s * inputs, maxiter=300))
    assert (batch(jnp.array([0.5, 1.0])).fun < 1e-4).all()


def test_aux_and_a_given_gradient_belong_to_the_returned_point():
    def with_aux(x):
        return rosenbrock(x), {"twice": 2 * x}

    both = jax.value_and_grad(with_aux, has_aux=True)
    for fun, jac in ((with_aux, None), (with_aux, jax.grad(rosenbrock)), (both, True)):
        for maxfev in (6, 1000):
            result = jaxcg.minimize(fun, [-1.2, 1], jac=jac, has_aux=True, maxfev=maxfev)
            assert result.success == (maxfev == 1000)
            np.testing.assert_array_equal(result.aux["twice"], 2 * result.x)


def test_a_gradient_may_be_a_list_of_numbers():
    result = jaxcg.minimize(lambda x: x @ x, [1, 2], jac=lambda x: [2 * x[0], 2 * x[1]])
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


def test_complex_gradients_follow_jax():
    def fun(z):
        return abs(z - 1j) ** 4

    result = jaxcg.minimize(fun, 2 + 3j, jac=jax.grad(fun), maxiter=1)
    assert result.fun < fun(2 + 3j)
    np.testing.assert_allclose(result.jac, jax.grad(fun)(result.x))


def test_args_need_not_be_arrays():
    @dataclasses.dataclass
    class Unhashable:
        centre: float

    def fun(x, count, config, name):
        return jnp.sum((x[:count] - getattr(config, name)) ** 2)

    config = Unhashable(3.0)
    np.testing.assert_allclose(jaxcg.minimize(fun, np.zeros(3), (2, config, "centre")).x, [3, 3, 0])
    config.centre = 4.0
    np.testing.assert_allclose(jaxcg.minimize(fun, np.zeros(3), (1, config, "centre")).x, [4, 0, 0])


def test_the_other_stop_tests():
    def fun(x):
        return jnp.sum(x**4) + 999

    def norms(**options):
        result = jaxcg.minimize(fun, jnp.linspace(1, 2, 400), gtol=1e-4, method="GHZ1", **options)
        assert result.status == Status.CONVERGED
        return np.max(abs(result.jac)), np.linalg.norm(result.jac)

    assert norms()[0] <= 1e-4 < norms()[1]
    assert norms(norm=2)[1] <= 1e-4
    assert 1e-4 < norms(relative=True)[0] <= 0.1001


def test_a_given_gtol_is_never_loosened():
    def slope(x):
        return np.float32(0.1) * x  # That rounds to just above 0.1.

    assert not jaxcg.minimize(slope, np.float32(0), gtol=0.1, maxiter=0).success
    assert jaxcg.minimize(slope, np.float32(0), gtol=np.float32(0.1), maxiter=0).success


@every_kind
def test_rounding_is_a_success_only_if_no_gtol_was_given(kind, dtype):
    weights = 1e-3 / np.finfo(dtype).eps * jnp.arange(1, 6)

    def fun(x):
        return jnp.sum(weights * (x**2 - 2) ** 2)

    # From so near, the tolerance is below what the last digit of x is worth.
    near = jnp.full(5, math.sqrt(2) + float(np.finfo(dtype).eps) ** 0.5)
    by_default = jaxcg.minimize(fun, near.astype(dtype), method=KINDS[kind])
    asked = jaxcg.minimize(fun, jnp.ones(5), method=KINDS[kind], gtol=1e-6)
    assert (by_default.status, by_default.success) == (Status.CONVERGED_TO_ROUNDING, True)
    assert (asked.status, asked.success) == (Status.GTOL_UNREACHABLE, False)
    np.testing.assert_allclose(by_default.x, math.sqrt(2), rtol=10 * np.finfo(dtype).eps)
    assert jaxcg.minimize(fun, by_default.x, method=KINDS[kind]).success


def test_results_print_readably():
    single = jaxcg.minimize(rosenbrock, [-1.2, 1])
    assert "status: CONVERGED" in repr(single)
    assert single.message.startswith("A Newton step would lower the objective by next to nothing")
    assert f"(threshold {single.report.threshold:.2g})" in repr(single)
    starts = jnp.zeros((1000, 2)).at[3].set(np.nan)
    batch = jax.jit(jax.vmap(lambda x0: jaxcg.minimize(rosenbrock, x0)))(starts)
    assert "status: 999 CONVERGED, 1 NAN_VALUE" in repr(batch)
    assert "1 of 1000: The objective is NaN" in batch.message
    assert len(repr(batch).splitlines()) < 30
    assert "ShapeDtypeStruct" in repr(jax.eval_shape(lambda: single))
    for status in Status:
        assert dataclasses.replace(single, status=jnp.int32(status)).message.endswith(".")


@pytest.mark.parametrize(
    ("changes", "error", "advice"),
    [
        ({"fun": lambda x: x**2}, ValueError, r"scalar.*shape \(2,\).*jnp.sum"),
        ({"fun": lambda x: (x @ x, x)}, TypeError, "has_aux=True"),
        ({"fun": lambda x: None}, TypeError, "real scalar"),
        ({"fun": lambda x: 1j * x[0]}, TypeError, "real floating.*jnp.abs"),
        ({"fun": [1.0]}, TypeError, "fun must be a function"),
        ({"x0": []}, ValueError, "x0 is empty"),
        ({"x0": {"a": np.zeros(0)}}, ValueError, "x0 is empty"),
        ({"x0": None}, ValueError, "x0 is empty"),
        ({"method": "GHZ3"}, ValueError, "Unknown method 'GHZ3'. Did you mean.*'GHZ1'"),
        ({"method": 3}, TypeError, "jaxcg.method"),
        ({"method": "L-BFGS-B"}, ValueError, "The default, 'auto'"),
        ({"method": "CG"}, ValueError, "Try 'GHZ1'"),
        ({"method": jaxcg.scipy_method()}, TypeError, "is for scipy.optimize.minimize"),
        ({"fun": lambda x: np.sin(x).sum()}, TypeError, "jax.numpy.*scipy_method"),
        ({"fun": lambda x: x[0] if x[0] > 0 else 0}, TypeError, "jnp.where"),
        ({"args": "GHZ1"}, TypeError, r"fun\(x, \*args\), here with 1"),
        ({"method": lambda p: (p.gg, p.gy)}, TypeError, "scalar β or three"),
        ({"linesearch": "zoom"}, ValueError, "Unknown line search.*strong-wolfe"),
        ({"gtol": -1e-6}, ValueError, "gtol >= 0"),
        ({"gtol": np.nan}, ValueError, "gtol >= 0"),
        ({"gtol": "tight"}, TypeError, "gtol must be a real number"),
        ({"gtol": np.ones(2)}, ValueError, "jax.vmap"),
        ({"maxfev": 0}, ValueError, "maxfev >= 1"),
        ({"maxiter": -1}, ValueError, "maxiter >= 0"),
        ({"norm": 1}, ValueError, "2 or math.inf"),
        ({"jac": "2-point"}, TypeError, "None for autodiff"),
        ({"jac": True}, TypeError, r"\(value, gradient\)"),
        ({"jac": lambda x: x[:1]}, ValueError, "shaped like x0"),
        ({"has_aux": True}, TypeError, r"\(value, aux\)"),
        ({"preconditioner": np.eye(2)}, TypeError, "lambda v: P @ v"),
    ],
)
def test_a_wrong_call_names_the_cause_and_the_fix(changes, error, advice):
    with pytest.raises(error, match=advice):
        jaxcg.minimize(**{"fun": rosenbrock, "x0": [1.0, 2.0]} | changes)


@pytest.mark.parametrize("bounds", [None, (0, 5)])
def test_a_start_with_a_nan_and_a_penalty(bounds):
    result = jaxcg.minimize(lambda x: x @ x, [np.nan, 3], l1=0.1, bounds=bounds, gtol=1e-6)
    assert result.status == Status.NONFINITE_START
    np.testing.assert_array_equal(result.x, [np.nan, 3])


@pytest.mark.parametrize("solve", [jaxcg.minimize, jaxcg.minimize_batch])
@pytest.mark.parametrize(
    ("keyword", "instead"),
    [("tol", "gtol="), ("options", "maxiter="), ("maxfun", "maxfev="), ("gtoll", "takes:.*gtol")],
)
def test_a_keyword_of_scipys_gets_what_to_write(solve, keyword, instead):
    with pytest.raises(TypeError, match=instead):
        solve(rosenbrock, np.zeros((2, 2)), **{keyword: 1})
