"""`jaxcg.optimistix.Minimiser`, inside optimistix's own loop and adjoints."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest

import jaxcg
from jaxcg.optimistix import Minimiser
from tests.support import rosenbrock, spd

MATRIX, TARGET = jnp.asarray(spd(3, 10)), jnp.array([1.0, -2.0, 3.0])
OWN = optx.RecursiveCheckpointAdjoint()


def valley(y, _):
    return rosenbrock(y)


def distance(y, target):
    return (y - target) @ MATRIX @ (y - target)


def test_it_takes_the_steps_of_minimize_and_maps_each_failure():
    def fun(y, case):
        return jnp.where(case == 1, -y.sum(), valley(y, None)) + jnp.where(case == 2, jnp.nan, 0)

    def solve(case):
        return optx.minimise(fun, Minimiser(), jnp.zeros(4), jnp.array(case), throw=False)

    solution, direct = solve(0), jaxcg.minimize(rosenbrock, jnp.zeros(4))
    assert solution.result == optx.RESULTS.successful
    np.testing.assert_allclose(solution.value, 1, 1e-8)
    assert abs(solution.stats["nfev"] - direct.nfev) <= 5
    assert solution.stats["num_steps"] == solution.stats["nit"] + 1
    assert (solution.state.terminate, solution.state.f_info.f) == (True, rosenbrock(solution.value))
    assert "next to nothing" in solution.state.run.message
    assert solve(1).result == optx.RESULTS.nonlinear_divergence
    assert solve(2).result == optx.RESULTS.nonfinite


@pytest.mark.slow
def test_max_steps_and_throw():
    def fun(y, _):
        return valley(y, None), y.sum()

    options = {"max_steps": 3, "has_aux": True}
    solution = optx.minimise(fun, Minimiser(), jnp.zeros(4), throw=False, **options)
    assert solution.result == optx.RESULTS.nonlinear_max_steps_reached
    assert rosenbrock(solution.value) < 3
    assert (solution.stats["nit"], solution.aux) == (3, solution.value.sum())
    with pytest.raises(eqx.EquinoxRuntimeError, match="maximum number of steps"):
        optx.minimise(fun, Minimiser(), jnp.zeros(4), **options)


@pytest.mark.slow
def test_tolerances_bound_the_gradient_as_far_as_rounding_allows():
    @jax.jit
    def solve(rtol, atol):
        def fun(y, _):
            return rosenbrock(y) + jnp.sum(jnp.cosh(y))

        solution = optx.minimise(fun, Minimiser(rtol, atol), jnp.zeros(4, "float32"))
        return abs(jax.grad(fun)(solution.value, None)).max(), solution.stats["nfev"]

    with jax.enable_x64(False):
        loose, same, unreachable = solve(1.0, 0.01), solve(0.01, 0.0), solve(1e-12, 1e-12)
    assert loose == same
    assert 1e-4 < loose[0] <= 0.01
    assert unreachable[0] < 1e-4
    assert loose[1] < unreachable[1]


@pytest.mark.slow
def test_least_squares_on_a_list_of_scalars_with_aux_and_the_best_so_far():
    t = jnp.linspace(0, 2, 20)

    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * t) - y, {"rate": p[1]}

    solver = optx.BestSoFarMinimiser(Minimiser(method="GHZ1"))
    solution = optx.least_squares(residuals, solver, [1.0, 1.0], 3 * jnp.exp(-2 * t), has_aux=True)
    assert solution.value == pytest.approx([3, 2], rel=1e-8)
    assert solution.aux["rate"] == solution.value[1]


@pytest.mark.slow
def test_the_best_so_far_is_feasible_and_counts_the_penalty():
    solver = optx.BestSoFarMinimiser(Minimiser(bounds=(0, None), l1=1.0))
    solution = optx.minimise(lambda y, _: jnp.sum((y - TARGET) ** 2), solver, TARGET)
    np.testing.assert_allclose(solution.value, [0.5, 0, 2.5])


@pytest.mark.slow
def test_the_implicit_adjoint_under_vmap():
    def solve(target):
        return optx.minimise(distance, Minimiser(), jnp.zeros(3), target**2).value

    targets = jnp.stack([TARGET, 2 * TARGET])
    found = jax.vmap(jax.jacrev(solve))(targets)
    np.testing.assert_allclose(found, jax.vmap(jnp.diag)(2 * targets), atol=1e-7)


@pytest.mark.slow
def test_an_active_bound_gets_its_derivative_under_either_adjoint():
    def solve(target, **options):
        lower = {"lower": jnp.zeros(3)}
        return optx.minimise(distance, Minimiser(), jnp.ones(3), target, lower, **options).value

    def direct(target):
        return jaxcg.minimize(distance, jnp.ones(3), (target,), bounds=(0, None)).x

    assert solve(TARGET)[1] == 0
    expected = jax.jacrev(direct)(TARGET)
    np.testing.assert_allclose(jax.jacrev(solve)(TARGET, adjoint=OWN), expected, atol=1e-7)
    np.testing.assert_allclose(jax.jacfwd(solve)(abs(TARGET)), np.eye(3), atol=1e-7)
    np.testing.assert_allclose(jax.jacfwd(solve)(TARGET), expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [OWN, optx.ImplicitAdjoint()], ids=["own", "implicit"])
def test_the_best_so_far_has_its_derivative(adjoint, dtype):
    weights = np.array([1, 7], dtype)

    def solve(c):
        def fun(y, _):
            return jnp.sum((y - c) ** 2 * weights + 0.1 * y**4)

        solver = optx.BestSoFarMinimiser(Minimiser())
        y = optx.minimise(fun, solver, jnp.zeros(2, dtype), adjoint=adjoint).value
        return y.sum(), y

    derivative = jax.jit(jax.grad(solve, has_aux=True))
    for c in np.linspace(0.5, 4, 8, dtype=dtype):
        found, y = derivative(c)
        np.testing.assert_allclose(found, np.sum(weights / (weights + 0.6 * y**2)), 1e-4)


@pytest.mark.slow
def test_the_implicit_adjoint_knows_bounds_and_l1_at_a_cap_too():
    def solve(c, upper, weight):
        solver, start = Minimiser(bounds=(0, upper), l1=weight), jnp.full(2, 0.5)
        options = {"max_steps": 1, "throw": False}
        return optx.minimise(lambda y, c: jnp.sum((y - c) ** 2), solver, start, c, **options).value

    derivatives = jax.jit(jax.jacrev(lambda *given: solve(*given)[0], (0, 1, 2)))
    np.testing.assert_allclose(derivatives(*jnp.array([3.0, 1, 0])), [0, 1, 0])
    np.testing.assert_allclose(derivatives(*jnp.array([3.0, 9, 1])), [1, 0, -1 / 2])
    assert jax.grad(lambda c: c * jax.lax.stop_gradient(solve(c, 1.0, 0.0)[0]))(3.0) == 1


@pytest.mark.slow
def test_the_implicit_adjoint_on_a_line_of_minima_and_at_an_exact_root():
    def shared(c):
        y = optx.minimise(lambda y, c: (y.sum() - c) ** 2, Minimiser(), jnp.zeros(2), c).value
        return y.sum()

    def root(c):
        return optx.root_find(lambda y, c: 2 * y - c, Minimiser(), jnp.zeros(2), c).value.sum()

    np.testing.assert_allclose([jax.grad(each)(4.0) for each in (shared, root)], 1)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [Minimiser(), optx.BFGS(1e-9, 1e-9)], ids=["ours", "theirs"])
def test_the_implicit_adjoint_uses_the_callers_linear_solver(solver):
    def solve(target):
        one_step = optx.ImplicitAdjoint(lx.CG(0.0, 0.0, max_steps=1))
        options = {"adjoint": one_step, "tags": frozenset({lx.positive_semidefinite_tag})}
        return optx.minimise(distance, solver, jnp.zeros(3), target, **options).value[0]

    np.testing.assert_allclose(jax.grad(solve)(TARGET), MATRIX[0] / MATRIX[0, 0])


@pytest.mark.slow
def test_stepping_by_hand_follows_new_data_and_new_parameters():
    def fn(y, target):
        return distance(y, target), None

    solver, tags = Minimiser(l1=0.0), frozenset()
    step = eqx.filter_jit(solver.step)

    def to_end(y, target, state):
        for _ in range(50):
            y, state, _ = step(fn, y, target, {}, state, tags)
            done, result = solver.terminate(fn, y, target, {}, state, tags)
            if done:
                break
        assert done
        assert result == optx.RESULTS.successful
        np.testing.assert_allclose(y, target, 1e-7)
        return y, state

    value = jax.ShapeDtypeStruct((), float)
    state = solver.init(fn, jnp.zeros(3), TARGET, {}, value, None, tags)
    y, state = to_end(jnp.zeros(3), TARGET, state)
    y, state = to_end(y, 2 * TARGET, state)
    to_end(y + 1, 2 * TARGET, state)


@pytest.mark.slow
def test_forward_mode_for_an_objective_with_a_loop():
    def fun(y, _):
        doubled = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, y))[1]
        return jnp.sum((doubled - 1) ** 2)

    solution = optx.minimise(fun, Minimiser(), jnp.zeros(2), options={"autodiff_mode": "fwd"})
    np.testing.assert_allclose(solution.value, 0.25)


def test_wrong_options_are_refused_where_they_are_written():
    with pytest.raises(ValueError, match="max_norm or two_norm"):
        Minimiser(norm=optx.rms_norm)
    with pytest.raises(ValueError, match="Unknown method"):
        Minimiser(method="GHZ9")


@pytest.mark.slow
def test_jaxcg_needs_neither_optimistix_nor_jaxopt():
    code = """
import sys
sys.modules["optimistix"] = sys.modules["jaxopt"] = None
import jaxcg
print(jaxcg.jaxopt.LBFGS.__name__)
jaxcg.optimistix
"""
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.stdout == "LBFGS\n"
    assert "pip install optimistix" in ended.stderr


@pytest.mark.slow
@pytest.mark.parametrize("tolerances", [(), (1e-4, 1e-4)], ids=["default", "given"])
def test_root_find(tolerances, dtype):
    def residual(y, c):
        return 0.1 * jnp.stack([y[0] ** 2 + 1 + jnp.tanh(y[1]) - c, y[1] - y[0] / 2])

    def solve(c):
        start = jnp.ones(2, dtype)
        return optx.root_find(residual, Minimiser(*tolerances), start, jnp.asarray(c), throw=False)

    for c in np.linspace(1.5, 9, 8, dtype=dtype):
        solution = solve(c)
        assert solution.result == optx.RESULTS.successful
        assert abs(residual(solution.value, c)).max() < 1e-5
    assert solve(dtype.type(-2)).result != optx.RESULTS.successful  # It has no root.


@pytest.mark.slow
def test_stepping_by_hand_follows_a_python_integer():
    table, solver, tags = jnp.stack([TARGET, -TARGET]), Minimiser(), frozenset()

    def fn(y, row):
        return jnp.sum((y - table[row]) ** 2), None

    y, step = jnp.zeros(3), eqx.filter_jit(solver.step)
    state = solver.init(fn, y, 0, {}, None, None, tags)
    for row in 0, 1:
        for _ in range(30):
            y, state, _ = step(fn, y, row, {}, state, tags)
        assert state.terminate
        np.testing.assert_allclose(y, table[row])
