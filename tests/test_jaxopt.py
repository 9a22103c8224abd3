"""Programs written for jaxopt, with one changed import."""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg import jaxopt
from tests.support import rosenbrock

RANDOM = np.random.default_rng(0)
FEATURES, Y = RANDOM.normal(size=(20, 4)), RANDOM.normal(size=20)
START = np.zeros(4)


def ridge(w, penalty, data):
    return jnp.sum((data[0] @ w - data[1]) ** 2) / 2 + penalty * jnp.sum(w**2) / 2


def solution(penalty, y=Y):
    return jnp.linalg.solve(FEATURES.T @ FEATURES + penalty * jnp.eye(4), FEATURES.T @ y)


@pytest.mark.parametrize(
    "kind",
    [
        jaxopt.LBFGS,
        *(pytest.param(k, marks=pytest.mark.slow) for k in (jaxopt.BFGS, jaxopt.NonlinearCG)),
    ],
)
def test_run_ends_at_tol_or_at_maxiter(kind):
    solver = kind(ridge, tol=1e-9)
    params, state = found = solver.run(START, 2.0, data=(FEATURES, Y))
    assert isinstance(found, jaxopt.OptStep)
    np.testing.assert_allclose(params, solution(2.0), 1e-7)
    assert state.error <= 1e-9
    assert solver.l2_optimality_error(params, 2.0, (FEATURES, Y)) <= 1e-9
    assert state.value == pytest.approx(ridge(params, 2.0, (FEATURES, Y)))
    assert 0 < state.iter_num < state.num_fun_eval
    assert state.result.success
    assert solver.run(found, 2.0, data=(FEATURES, Y)).state.iter_num == 0

    loose = kind(ridge, tol=0.1).run(START, 2.0, data=(FEATURES, Y)).state
    assert 1e-6 < loose.error <= 0.1
    capped = kind(ridge, tol=1e-9, maxiter=2).run(START, 2.0, data=(FEATURES, Y)).state
    assert (capped.iter_num, capped.result.success) == (2, False)


@pytest.mark.slow
def test_updates_go_past_tol_follow_new_data_and_survive_a_pickle():
    def loss(w, y):
        return ridge(w, 2.0, (FEATURES, y)), w.sum()

    solver = jaxopt.LBFGS(jax.value_and_grad(loss, has_aux=True), value_and_grad=True, has_aux=True)
    params, state = START, solver.init_state(START, Y)
    assert state.value == pytest.approx(loss(START, Y)[0])
    types = jax.tree.map(jax.typeof, state)
    for count, y in enumerate([Y] * 30 + [-Y] * 30, 1):
        params, state = solver.update(params, pickle.loads(pickle.dumps(state)), y)
        np.testing.assert_allclose((state.value, state.aux), loss(params, y))
        assert state.iter_num == count
        if count % 30 == 0:
            np.testing.assert_allclose(params, solution(2.0, y), 1e-8)
    assert jax.tree.leaves(types) == jax.tree.leaves(jax.tree.map(jax.typeof, state))
    assert state.num_fun_eval < 120

    params, state = solver.run(START, Y)
    assert solver.update(params, state, Y).state.value == pytest.approx(float(state.value), 1e-15)


@pytest.mark.slow
def test_implicit_derivatives_also_where_rounding_keeps_tol_out_of_reach(dtype):
    def solve(penalty):
        data = FEATURES.astype(dtype), Y.astype(dtype)
        return jaxopt.LBFGS(ridge, tol=1e-20).run(START.astype(dtype), penalty, data).params

    np.testing.assert_allclose(jax.jacrev(solve)(2.0), jax.jacrev(solution)(2.0), 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "bounds"), [(jaxopt.LBFGS, ()), (jaxopt.LBFGSB, ((-9.0, 9.0),))], ids=["free", "box"]
)
def test_without_a_history_each_step_is_along_the_gradient(kind, bounds):
    solver, given = kind(ridge, history_size=0), (*bounds, 2.0, (FEATURES, Y))
    params, state = START, solver.init_state(START, *given)
    for _ in range(3):
        before, downhill = params, -state.grad / jnp.linalg.norm(state.grad)
        params, state = solver.update(params, state, *given)
        np.testing.assert_allclose((params - before) / jnp.linalg.norm(params - before), downhill)


@pytest.mark.slow
def test_the_error_has_the_precision_of_the_parameters_and_the_count_is_a_default_integer():
    solver, start, given = jaxopt.LBFGS(ridge), START.astype("float32"), (2.0, (FEATURES, Y))
    first = jax.eval_shape(solver.init_state, start, *given)
    later = jax.eval_shape(solver.update, start, first, *given).state
    for state in first, later, jax.eval_shape(solver.run, start, *given).state:
        found = state.value.dtype, state.error.dtype, state.iter_num.dtype
        assert found == ("float64", "float32", "int64")


@pytest.mark.slow
def test_a_cap_after_the_success_leaves_it_a_success():
    def solve(maxiter):
        solver = jaxopt.LBFGS(
            lambda x: rosenbrock(x) + jnp.sum(jnp.cosh(x)), tol=0, maxiter=maxiter
        )
        return solver.run(START).state

    steps = int(solve(500).iter_num)
    assert steps < 100
    state = solve(steps - 1)
    assert (state.iter_num, state.result.success) == (steps - 1, True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jaxopt.LBFGSB, jaxopt.ScipyBoundedMinimize])
def test_bounds_by_position_or_by_name_on_a_list_of_scalars(kind):
    def fun(p, target):
        return (p[0] - target) ** 2 + (p[1] + target) ** 2

    solver, bounds = kind(fun=fun), ([0.0, 0.0], [5.0, 7.0])
    for found in (
        solver.run([1.0, 1.0], bounds, 3),
        solver.run([1.0, 1.0], bounds=bounds, target=3),
    ):
        assert type(found.params) is list
        assert found.params == pytest.approx([3, 0], abs=1e-3)
        assert solver.l2_optimality_error(found.params, bounds, 3) < 1e-3
    assert jax.grad(lambda t: solver.run([1.0, 1.0], bounds, t).params[0])(3.0) == pytest.approx(1)


@pytest.mark.slow
def test_scipy_minimize_with_a_callback_and_scipys_codes():
    seen = []
    solver = jaxopt.ScipyMinimize(fun=rosenbrock, method="L-BFGS-B", callback=seen.append)
    params, info = solver.run(START)
    np.testing.assert_allclose(params, 1, 1e-7)
    assert (info.success, info.status, info.iter_num) == (True, 0, len(seen))
    assert info.fun_val < 1e-15
    solver.maxiter = 3
    assert solver.run(START).state[1:4] == (False, 1, 3)


@pytest.mark.parametrize(
    ("kind", "option", "named"),
    [
        (jaxopt.LBFGS, {"stepsize": lambda step: 0.1}, "stepsize"),
        (jaxopt.BFGS, {"implicit_diff": False}, "implicit_diff"),
        (jaxopt.NonlinearCG, {"linesearch": "backtracking"}, "linesearch"),
        (jaxopt.LBFGSB, {"theta": 2.0}, "theta"),
        (jaxopt.ScipyMinimize, {"method": "Nelder-Mead"}, "method"),
        (jaxopt.ScipyBoundedMinimize, {"options": {"ftol": 1e-3}}, "ftol"),
    ],
)
def test_an_option_without_effect_gets_a_warning_at_its_line(kind, option, named):
    with pytest.warns(UserWarning, match=f"{named}.* has no effect") as caught:
        kind(fun=rosenbrock, **option)
    assert [each.filename for each in caught] == [__file__]


def test_usual_settings_get_no_warning_and_unknown_ones_are_refused():
    assert jaxopt.LBFGS(rosenbrock, jit=True, unroll=False, linesearch="hager-zhang").tol == 1e-3
    with pytest.raises(TypeError, match="learning_rate"):
        jaxopt.LBFGS(rosenbrock, learning_rate=1)


def test_a_client_can_tell_from_the_signature_whether_to_pass_bounds():
    for kind in (jaxopt.LBFGS, jaxopt.LBFGSB):
        taken = inspect.signature(kind(rosenbrock).init_state).parameters
        assert ("bounds" in taken) == (kind is jaxopt.LBFGSB)


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True], ids=["plain", "jitted"])
@pytest.mark.parametrize("updates", [1, 4])
def test_updates_follow_a_change_in_the_code_alone(updates, compiled):
    table, row = jnp.array([[1.0, 2], [30, -4]]), [0]
    solver = jaxopt.LBFGS(lambda p: jnp.sum(jnp.cosh((p - table[row[0]]) / 5)))
    params, state = START[:2], solver.init_state(START[:2])
    for row[0], count in (0, updates), (1, 20):
        update = jax.jit(lambda *carry: solver.update(*carry)) if compiled else solver.update
        for _ in range(count):
            params, state = update(params, state)
            current = state.value == pytest.approx(solver.fun(params))
            assert current or (compiled and not state.result.success)
    np.testing.assert_allclose(params, table[1], atol=1e-6)


@pytest.mark.slow
def test_data_that_change_in_their_last_bit_cost_no_updates():
    def fun(x, weight):
        return jnp.sum(weight * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def updates(other):
        solver = jaxopt.LBFGS(fun)
        params, state = START.astype("float32"), None
        state, update = solver.init_state(params, weight), jax.jit(solver.update)
        while state.error > 1e-3 and state.iter_num < 500:
            params, state = update(params, state, other if state.iter_num % 2 else weight)
        return state.iter_num

    with jax.enable_x64(False):
        weight = np.float32(100)
        assert updates(np.nextafter(weight, 2 * weight)) <= updates(weight) + 2 < 60


@pytest.mark.slow
def test_flat_bounds_for_a_pytree():
    solver = jaxopt.ScipyBoundedMinimize(fun=lambda p: jnp.sum((p["a"] - 5) ** 2) + p["b"] ** 2)
    bounds = np.array([0.0, 0, 1]), jnp.array([2.0, 3, 4])
    params, _ = solver.run({"a": jnp.ones(2), "b": jnp.array(2.0)}, bounds)
    assert (params["a"].tolist(), params["b"]) == ([2, 3], 1)


def test_a_solver_that_is_missing_names_one_to_use():
    with pytest.raises(AttributeError, match=r"no GradientDescent\. Use LBFGS"):
        _ = jaxopt.GradientDescent


WEIGHTS = np.linspace(1, 30, 30)


def weighted(p, centre):
    return WEIGHTS @ (p["x"] - centre) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jaxopt.LBFGS, jaxopt.NonlinearCG, jaxopt.ScipyMinimize])
def test_a_cap_has_jaxopts_derivative(kind, dtype):
    def solve(centre):
        params, state = kind(fun=weighted, maxiter=5).run({"x": np.zeros(30, dtype)}, centre)
        return params["x"], state.result.success

    found, success = jax.jacrev(solve, has_aux=True)(dtype.type(2))
    assert not success
    np.testing.assert_allclose(found, 1, 1e-3)


@pytest.mark.slow
def test_updates_have_a_derivative_once_the_error_is_within_tol():
    def solve(centre):
        solver, start = jaxopt.LBFGS(weighted), {"x": np.zeros(30)}
        first = jaxopt.OptStep(start, solver.init_state(start, centre))
        _, steps = jax.lax.scan(
            lambda last, _: (solver.update(*last, centre),) * 2, first, length=40
        )
        return steps.params["x"][jnp.argmax(steps.state.error < solver.tol)].mean()

    assert jax.grad(solve)(2.0) == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jaxopt.LBFGS, jaxopt.ScipyMinimize])
def test_implicit_diff_solve_gets_pytrees_like_the_parameters(kind):
    def with_ridge(matvec, b):
        return jax.scipy.sparse.linalg.cg(lambda v: {"x": matvec(v)["x"] + 2 * v["x"]}, b)[0]

    def solve(centre):
        solver = kind(fun=weighted, implicit_diff_solve=with_ridge)
        return solver.run({"x": np.zeros(30)}, centre).params["x"]

    np.testing.assert_allclose(jax.jacrev(solve)(2.0), WEIGHTS / (WEIGHTS + 1), 1e-3)
