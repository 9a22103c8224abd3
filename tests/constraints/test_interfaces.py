"""Constraints in each of their forms, through each interface and loop."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxcg
from benchmarks.constrained import problems, solvers
from jaxcg import Constraint, Status
from tests.constraints import cases
from tests.constraints.cases import BOUNDS, START, distance, hs71, hs71_constraints, on_plane, plane

TARGET = np.array([0.5, 2.0, -1.0])


def solve(start=START, constraints=None, **options):
    given = constraints or hs71_constraints()
    return jaxcg.minimize(hs71, start, bounds=BOUNDS, constraints=given, **options)


def assert_solved(result):
    assert np.all(result.success)
    np.testing.assert_allclose(result.x, cases.X, rtol=1e-6)
    np.testing.assert_allclose(result.fun, cases.VALUE, rtol=1e-9)
    np.testing.assert_allclose(result.jac, jax.grad(hs71)(result.x), rtol=1e-5)
    multipliers = np.hstack(jax.tree.leaves(result.multipliers))
    np.testing.assert_allclose(multipliers, cases.MULTIPLIERS, rtol=1e-5)


def test_the_result_is_that_of_the_objective(driver):
    points = []

    def noted(x):
        jax.debug.callback(lambda x: points.append(np.array(x)), x)
        return hs71(x), x[1]

    result = jaxcg.minimize(
        noted, START, bounds=BOUNDS, constraints=hs71_constraints(), has_aux=True
    )
    jax.effects_barrier()
    assert_solved(result)
    assert result.aux == result.x[1]
    assert len(points) == result.nfev < 100
    assert np.min(points) >= 1
    assert np.max(points) <= 5
    assert "violation" in result.message
    assert "multipliers: [" in repr(result)
    assert_solved(pickle.loads(pickle.dumps(result)))


SCIPY_FORMS = [
    [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        {"type": "EQ", "fun": lambda x: [x @ x - 40], "jac": lambda x: 2 * x},
    ],
    NonlinearConstraint(lambda x: [x.prod(), x @ x], [25, 40], [np.inf, 40]),
    (NonlinearConstraint(lambda x: x.prod(), 25, np.inf), Constraint(lambda x, _: x @ x, 40, 40)),
]


@pytest.mark.parametrize("constraints", SCIPY_FORMS)
def test_scipys_forms_get_none_of_the_objectives_args(constraints):
    assert_solved(solve(constraints=constraints, args=("unused",)))


@pytest.mark.parametrize("constraints", SCIPY_FORMS)
def test_through_scipy(constraints):
    with jax.enable_x64(False):
        result = scipy.optimize.minimize(
            hs71, START, ("unused",), jaxcg.scipy_method(), bounds=[BOUNDS], constraints=constraints
        )
    assert_solved(result)
    assert result.constr_violation < 1e-9


@pytest.mark.parametrize("matrix", [np.ones((1, 3)), scipy.sparse.csr_array(np.ones((1, 3)))])
def test_a_linear_constraint(matrix):
    given, wanted = LinearConstraint(matrix, ub=1), on_plane(TARGET, 1)
    ours = jaxcg.minimize(distance, np.zeros(3), (TARGET,), constraints=given)
    theirs = scipy.optimize.minimize(
        distance, np.zeros(3), (TARGET,), jaxcg.scipy_method(), constraints=given
    )
    for result in ours, theirs:
        np.testing.assert_allclose(result.x, wanted[0], atol=1e-6)
        np.testing.assert_allclose(result.multipliers, wanted[1], atol=1e-6)


def test_scipys_failures():
    def run(constraints, **options):
        method = jaxcg.scipy_method()
        given = {"bounds": [BOUNDS], "constraints": constraints, "options": options}
        return scipy.optimize.minimize(hs71, START, method=method, **given)

    assert run(NonlinearConstraint(lambda x: [x.prod(), x @ x], [700, 0], np.inf)).status == 4
    capped = run(SCIPY_FORMS[1], maxfev=200)
    assert (capped.status, capped.fun) == (1, hs71(capped.x))
    with pytest.raises(ValueError, match=r"jac must have shape \(1, 4\)"):
        run({"type": "eq", "fun": np.sum, "jac": lambda _: np.ones(3)})


def test_pytrees_of_unknowns_constraints_and_sides(driver):
    def values(p, scale):
        return {"sum": scale * p["w"].sum(), "each": (p["w"], [p["b"], p["b"]])}

    def fun(p, _):
        return distance(p["w"], TARGET) + (p["b"] - 3) ** 2

    constraints = {
        "simplex": Constraint(values, {"sum": 2, "each": 0}, {"sum": 2, "each": (None, [1, 5])})
    }
    result = jaxcg.minimize(fun, {"w": np.ones(3), "b": 0.0}, (2.0,), constraints=constraints)
    np.testing.assert_allclose(np.hstack([result.x["w"], result.x["b"]]), [0, 1, 0, 1], atol=1e-7)
    found = result.multipliers["simplex"]
    np.testing.assert_allclose(found["sum"], -0.5, rtol=1e-5)
    np.testing.assert_allclose(np.hstack(found["each"]), [0.5, 0, 2, -4, 0], atol=1e-5)


def test_the_message_names_a_constraint_by_its_path():
    limits = {"fine": Constraint(jnp.sum, 0), "tall": Constraint(lambda x: {"x": x}, [0, 0, 9, 0])}
    with pytest.raises(ValueError, match=r"lower sides of constraints\['tall'\] must be shaped"):
        solve(constraints=limits)
    limits["tall"] = dataclasses.replace(limits["tall"], lower=np.array([0, 0, 9, 0]))
    assert "The worst is constraints['tall']['x'], entry 2." in solve(constraints=limits).message


@pytest.mark.slow
def test_l1_a_given_gradient_a_preconditioner_and_complex_unknowns():
    how = {"constraints": plane(1, 1), "args": (TARGET,)}
    sparse = jaxcg.minimize(distance, np.zeros(3), l1=1.0, **how)
    np.testing.assert_allclose(sparse.x, [0, 1, 0], atol=1e-7)
    assert sparse.x[0] == 0
    for options in {"jac": jnp.subtract}, {"preconditioner": lambda v: 3 * v}:
        result = jaxcg.minimize(distance, np.zeros(3), **options, **how)
        np.testing.assert_allclose(result.x, on_plane(TARGET, 1)[0], atol=1e-6)
    unit = Constraint(lambda z: abs(z) ** 2, 1, 1)
    result = jaxcg.minimize(lambda z: abs(z - (3 + 4j)) ** 2, 1j, constraints=unit)
    np.testing.assert_allclose(result.x, 0.6 + 0.8j, atol=1e-6)


@pytest.mark.parametrize("lanes", [pytest.param(None, marks=pytest.mark.slow), 2])
def test_each_member_has_its_own_ending(lanes):
    least = np.array([25.0, 1000, 20, 25, 30])
    how = {"bounds": BOUNDS, "constraints": hs71_constraints(least), "lanes": lanes}
    batch = jaxcg.minimize_batch(hs71, START, in_axes=None, **how)
    assert batch.status.tolist() == [0, Status.INFEASIBLE, 0, 0, 0]
    for member in 2, 4:
        alone = solve(constraints=hs71_constraints(least[member]))
        np.testing.assert_allclose(batch.x[member], alone.x, rtol=1e-6)
        assert abs(batch.nfev[member] - alone.nfev) < 10
    assert_solved(jax.tree.map(lambda rows: rows[3], batch))


@pytest.mark.slow
def test_traced_sides_that_cross_are_infeasible_at_once(dtype):
    def project(upper):
        return jaxcg.minimize(distance, jnp.zeros(3), (TARGET,), constraints=plane(0.5, upper))

    batch = jax.jit(jax.vmap(project))(jnp.array([1.0, 0.0, jnp.nan, jnp.inf]))
    assert [Status(int(code)) for code in batch.status[1:3]] == [
        Status.INFEASIBLE,
        Status.NAN_VALUE,
    ]
    assert batch.nfev[1] < 5
    np.testing.assert_allclose(batch.x[::3], [on_plane(TARGET, 1)[0], TARGET], atol=1e-4)


def test_a_result_carries_its_multipliers():
    first = solve()
    warm, cold = solve(first), solve(first.x)
    assert_solved(warm)
    assert warm.nfev - first.nfev < cold.nfev
    unmoved = solve(first, maxiter=0).multipliers
    np.testing.assert_allclose(unmoved, cases.MULTIPLIERS, rtol=1e-5)


def test_other_multipliers_are_not_carried():
    assert_solved(solve(solve(constraints=hs71_constraints(1000.0))))
    assert_solved(solve(jaxcg.minimize(hs71, START, bounds=BOUNDS, keep_state=True)))
    free = jaxcg.minimize(hs71, solve(keep_state=True), bounds=BOUNDS)
    assert free.multipliers is None
    np.testing.assert_array_equal(free.x, 1)


@pytest.mark.slow
def test_a_controller_in_a_scan_starts_warm(dtype):
    def step(last, target):
        result = jaxcg.minimize(distance, last, (target,), constraints=plane(1, 1))
        return result, result

    targets = jnp.asarray(TARGET + np.linspace(0, 1, 20)[:, None] * [1, -2, 0.5])
    _, results = jax.lax.scan(step, step(jnp.zeros(3), targets[0])[0], targets)
    assert results.success.all()
    np.testing.assert_allclose(results.x, on_plane(np.asarray(targets), 1)[0], atol=1e-4)


def test_a_kept_state_takes_the_same_steps(driver):
    whole, run = solve(), solve(maxiter=4, keep_state=True)
    while run.status == Status.MAX_ITERATIONS:
        run = solve(run, maxiter=4, keep_state=True)
    assert run.nit == whole.nit
    np.testing.assert_allclose(run.x, whole.x, rtol=1e-9)
    other = solve(solve(maxiter=20, keep_state=True), hs71_constraints(30.0), keep_state=True)
    np.testing.assert_allclose(other.x, solve(constraints=hs71_constraints(30.0)).x, rtol=1e-6)


def test_a_callback_and_the_history_see_the_objective(driver):
    seen = []
    result = solve(callback=lambda now: seen.append(now) or now.nit == 25, history=30)
    assert (result.status, len(seen)) == (Status.STOPPED, 25)
    np.testing.assert_allclose([now.fun for now in seen], [hs71(now.x) for now in seen])
    np.testing.assert_allclose(result.history.fun[1:26], [now.fun for now in seen])
    assert len(seen[-1].multipliers) == 2
    assert_solved(solve(result))


def test_many_constraints_take_a_few_vectors():
    problem = problems.large(100_000)

    def run(target):
        return jaxcg.minimize(problem.fun, problem.x0, (target,), **solvers.options(problem))

    temporary = jax.jit(run).lower(*problem.args).compile().memory_analysis().temp_size_in_bytes
    assert temporary < 100 * problem.x0.nbytes


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "GHZ1"])
def test_the_evaluations_do_not_grow_with_the_problem(method, dtype):
    for size in 1000, 20_000:
        problem = problems.large(size)
        how = solvers.options(problem) | {"method": method}
        result = jaxcg.minimize(problem.fun, problem.x0, problem.args, **how)
        assert result.success
        assert solvers.violations(problem, result.x, *problem.args).max() < 1e-4
        assert result.nfev < 2500


@pytest.mark.slow
def test_a_short_memory_does_not_inflate_the_penalties():
    problem, method = problems.trajectories(16), jaxcg.method("auto", memory=8)
    how = solvers.options(problem) | {"method": method, "lanes": 1}
    assert jaxcg.minimize_batch(problem.fun, problem.x0, problem.args, **how).success.all()


@pytest.mark.slow
def test_a_symmetry_that_turns_the_multipliers():
    matrix = np.random.default_rng(0).normal(size=(30, 30))
    matrix += matrix.T
    orthonormal = Constraint(lambda q: q.T @ q, np.eye(4), np.eye(4))
    result = jaxcg.minimize(
        lambda q: jnp.sum(q * (matrix @ q)), np.eye(30, 4), constraints=orthonormal
    )
    assert result.success
    np.testing.assert_allclose(result.fun, np.linalg.eigvalsh(matrix)[:4].sum(), rtol=1e-9)


def test_a_rounding_error_in_the_start_is_no_unit():
    pinned = Constraint(lambda x, _: x[0], 0, 0)
    result = jaxcg.minimize(distance, [np.sin(np.pi), 1, 2], (TARGET,), constraints=pinned)
    np.testing.assert_allclose(result.multipliers, -0.5, rtol=1e-6)
    assert result.report.penalties < 1e6


@pytest.mark.parametrize("none", [(), [], {}, Constraint(lambda x: x[:0], 0)])
def test_no_constraints_are_no_constraints(none):
    assert jaxcg.minimize(hs71, START, bounds=BOUNDS, constraints=none).multipliers is None


@pytest.mark.parametrize(
    ("constraints", "error", "match"),
    [
        (jnp.sum, TypeError, "must be a jaxcg.Constraint"),
        ({"type": "le", "fun": jnp.sum}, ValueError, "The choices are eq, ineq"),
        ({"fun": jnp.sum}, TypeError, "type of constraint"),
        ({"type": "eq", "fun": jnp.sum, "grad": None}, TypeError, "no parameter 'grad'"),
        (Constraint(jnp.sum, 2, 1), ValueError, "lower is 2.0 and upper is 1.0"),
        (Constraint(jnp.sum, np.nan), ValueError, "sides of constraints"),
        (Constraint(lambda x: x, np.zeros(3)), ValueError, r"does not fit values of shape \(4,\)"),
        (Constraint(lambda x: x[0] < 1, 0), TypeError, "returned bool"),
        (Constraint(lambda _: None, 0), TypeError, "returned None"),
        (Constraint(lambda x, y: x, 0), TypeError, "with the objective's 0 args"),
        (Constraint(lambda x: float(x[0]), 0), TypeError, "trace each constraint"),
        (LinearConstraint(np.ones((1, 3)), 0), ValueError, "needs one array of 3"),
        (LinearConstraint(np.ones((1, 4)), 0, keep_feasible=True), ValueError, "keep_feasible"),
    ],
)
def test_a_mistake_is_named(constraints, error, match):
    with pytest.raises(error, match=match):
        solve(constraints=constraints)


def test_refusals():
    with pytest.raises(ValueError, match="needs a side"):
        Constraint(jnp.sum)
    with pytest.raises(TypeError, match=r"jaxcg\.minimize"):
        jaxcg.cg(constraints=plane(1, 1))
    with pytest.raises(ValueError, match="tilt of the objective"):
        jaxcg.inverse_hessian(hs71, solve())
    with pytest.raises(ValueError, match="no one size"):
        jaxcg.minimize_batch(hs71, np.ones((3, 4)), constraints=plane(np.zeros(2), None))
