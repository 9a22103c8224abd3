"""The methods that remember: the hybrids, L-BFGS, BFGS, and the default's choice among them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.directions import subspace
from jaxcg.directions.bfgs import BFGS
from jaxcg.directions.broyden import Broyden
from jaxcg.directions.lbfgs import LBFGS
from tests.support import quadratic, rosenbrock, spd, steps


def inverse_hessian(pairs):
    """The L-BFGS matrix of these pairs, by the textbook recursion."""
    s, y = pairs[-1]
    h = s @ y / (y @ y) * np.eye(len(s))
    for s, y in pairs:
        v = np.eye(len(s)) - np.outer(y, s) / (s @ y)
        h = v.T @ h @ v + np.outer(s, s) / (s @ y)
    return h


def pair(step):
    return np.array(
        [step.after.x[0] - step.before.x[0], step.after.gradient[0] - step.before.gradient[0]]
    )


def unrounded_pair(step):
    """The rounding of x would turn a basis of nearly dependent steps."""
    return step.step * step.before.direction[0], pair(step)[1]


def assert_direction(state, expected, tolerance=1e-7):
    np.testing.assert_allclose(
        state.direction[0], expected, atol=tolerance * np.linalg.norm(expected)
    )
    assert state.line.slope == pytest.approx(state.gradient[0] @ state.direction[0], rel=1e-6)


@pytest.mark.parametrize(
    ("method", "kept"), [(jaxcg.method("auto", memory=4), 4), ("HZ_6.6", 9), ("L-BFGS", 10)]
)
def test_lbfgs_is_the_textbook_matrix(method, kept):
    taken = steps(rosenbrock, np.linspace(-1, 2, 9), method=method, count=25)
    for count, step in enumerate(taken[:-1], 1):
        h = inverse_hessian([pair(earlier) for earlier in taken[:count][-kept:]])
        assert_direction(step.after, -h @ step.after.gradient[0])


def test_bfgs_stays_positive_definite_and_meets_the_secant_equation():
    for step in steps(rosenbrock, np.linspace(-1, 2, 9), method="auto", count=25)[:-1]:
        h, (s, y) = np.array(step.after.memory.inverse), pair(step)
        np.testing.assert_allclose(h @ y, s, atol=1e-9 * np.linalg.norm(s))
        assert np.linalg.eigvalsh(h)[0] > 0
        assert_direction(step.after, -h @ step.after.gradient[0])


def test_the_basis_is_orthonormal_and_drops_dependent_steps():
    rows = np.random.default_rng(0).normal(size=(5, 9)) * [[1e-8], [1], [0], [1e6], [1]]
    rows[4] = 1e8 * rows[0] - rows[1]
    z = subspace.orthonormalize(jnp.asarray(rows @ rows.T)) @ rows
    np.testing.assert_allclose(z @ z.T, np.diag([1, 1, 0, 1, 0]), atol=1e-12)


def stiff(x):
    """A few directions are far stiffer than the rest, so CG soon loses orthogonality."""
    weights = jnp.concatenate([jnp.geomspace(1e1, 1e5, 6), jnp.linspace(1e-2, 1, x.size - 6)])
    return jnp.sum(weights * (x**2 + x**4)) + jnp.sum(x[1:] * x[:-1]) ** 2


def coshes(x):
    return 0.01 * rosenbrock(x) + jnp.sum(np.logspace(0, 4, 14) * (jnp.cosh(x) - 1))


@pytest.mark.parametrize("name", ["GHS1_6.6", "HZ_6.6"])
@pytest.mark.slow
def test_the_subspace_is_entered_followed_and_left_by_the_formulas(name):
    taken = steps(stiff, np.linspace(1, 2, 30), method=jaxcg.method(name, memory=5), count=400)
    phases = [(bool(step.before.memory.inside), bool(step.after.memory.inside)) for step in taken]
    assert min(phases.count(phase) for phase in itertools.product((False, True), repeat=2)) >= 2
    assert len(compare_with_qr(taken, name, 5)[0]) == 3


@pytest.mark.parametrize(("name", "seed"), [("HZ_6.6", 3), ("GHS1_6.6", 2)])
def test_the_formulas_hold_for_steps_that_are_nearly_dependent(name, seed):
    start = np.random.default_rng(seed).uniform(-1, 1, 14)
    checked, condition = compare_with_qr(steps(coshes, start, method=name, count=100), name, 11)
    assert (True, True) in checked
    assert condition > 1e4


def compare_with_qr(taken, name, size):
    """The kinds of step that were compared, and the worst condition number of the stored steps."""
    phases = [(bool(step.before.memory.inside), bool(step.after.memory.inside)) for step in taken]
    checked, worst = set(), 0
    for index, (step, phase) in enumerate(zip(taken[:-1], phases, strict=False)):
        g, (s, y), memory = (
            np.array(step.after.gradient[0]),
            unrounded_pair(step),
            step.after.memory,
        )
        count = np.count_nonzero(np.diag(memory.span.gram))
        if not phase[0] and count >= 2:
            pairs = [unrounded_pair(earlier) for earlier in taken[: index + 1][-count:]]
            units = np.array([s / np.linalg.norm(s) for s, _ in pairs])
            z, worst = np.linalg.qr(units.T)[0], max(worst, np.linalg.cond(units))
            r = np.linalg.norm(z.T @ g) / np.linalg.norm(g)
            assert phase[1] == (1 - r < (1e-3 if count == size else 1e-10)), index
            dimension = count
        elif phase[0]:
            pairs.append((s, y))
        if not any(phase) or len(pairs) >= 6 * dimension:
            continue
        checked.add(phase)
        h = z @ inverse_hessian([(z.T @ s, z.T @ y) for s, y in pairs[-size:]]) @ z.T
        if phase[1]:
            assert_direction(step.after, -h @ g, 1e-4)
            continue
        assert np.linalg.norm(z.T @ g) < 0.1 * np.linalg.norm(g)
        p, d = h + s @ y / (y @ y) * (np.eye(len(g)) - z @ z.T), np.array(step.before.direction[0])
        beta = g @ p @ y / (d @ y) - y @ p @ y * (g @ d) / (d @ y) ** 2  # Al-Baali (5.2)
        beta = max(beta, 0.4 * s @ step.before.gradient[0] / (d @ y)) if name == "HZ_6.6" else 0
        assert_direction(step.after, -p @ g + beta * d, 1e-4)
    return checked, worst


@pytest.mark.slow
def test_the_subspace_helps_on_pytrees_and_in_batches(dtype):
    def fun(tree):
        x = jnp.concatenate([tree["matrix"].ravel(), tree["vector"]])
        weights = jnp.concatenate([jnp.geomspace(1e1, 1e6, 6), jnp.ones(24)])
        return jnp.sum(weights * (x**2 + x**4))

    def solve(method):
        starts = np.random.default_rng(0).normal(size=(4, 30)).astype(dtype)
        trees = {"matrix": starts[:, :6].reshape(4, 2, 3), "vector": starts[:, 6:]}
        result = jax.vmap(lambda x0: jaxcg.minimize(fun, x0, method=method))(trees)
        assert (result.status == jaxcg.Status.CONVERGED).all()
        return result.nfev.sum()

    assert solve("GHZ1_6.6") < 0.7 * solve("GHZ1")
    assert solve(jaxcg.method("TTPRP", memory=9)) < 0.7 * solve("TTPRP")


@pytest.mark.slow
def test_the_default_needs_about_one_evaluation_for_each_step_on_a_quadratic():
    args = spd(200, 1e3), np.ones(200)
    auto = jaxcg.minimize(quadratic, np.zeros(200), args, gtol=1e-6)
    cg = jaxcg.minimize(quadratic, np.zeros(200), args, method="GHZ1", gtol=1e-6)
    assert auto.nfev < 0.6 * cg.nfev
    assert np.max(abs(args[0] @ auto.x - args[1])) <= 1e-6


def test_an_estimated_point_outside_the_domain_is_abandoned():
    def fun(x):
        return jnp.where(x[0] < 1.9, jnp.sum((x - 2) ** 2), jnp.nan)

    method = jaxcg.method("auto", memory=3)
    for start in np.linspace(1.0, 1.89, 30):
        result = jaxcg.minimize(fun, np.full(3, start), method=method)
        assert result.status in (jaxcg.Status.LINE_SEARCH_FAILED, jaxcg.Status.STALLED)
        assert result.fun == pytest.approx(fun(result.x))
        assert result.fun == pytest.approx(0.03, rel=1e-3)


@pytest.mark.parametrize(
    ("size", "dtype_name", "pairs"),
    [
        (64, "float64", None),
        (65, "float64", 8),
        (4 * 10**6, "float32", 8),
        (4 * 10**6, "float64", 4),
        (10**9, "float32", 2),
    ],
)
def test_the_default_bounds_its_memory(size, dtype_name, pairs):
    chosen = jaxcg.method("auto").fit([jax.ShapeDtypeStruct((size,), dtype_name)], False)
    assert (
        isinstance(chosen, BFGS)
        if pairs is None
        else chosen == LBFGS(chosen.linesearch, pairs, learns_scaling=True)
    )


@pytest.mark.parametrize(
    ("size", "work", "pairs"),
    [
        (1000, 3e6, None),
        (1000, 1e6, 96),
        (1000, 5e5, 48),
        (1000, 1e5, 8),
        (6000, 1e9, 96),
        (10**6, 2e7, 3),
        (10**6, 1e8, 8),
        (1000, None, 48),  # An optimizer has not seen the objective.
        (10**6, None, 8),
    ],
)
def test_the_default_takes_the_memory_that_an_evaluation_pays_for(size, work, pairs):
    x, auto = [jax.ShapeDtypeStruct((size,), "float64")], jaxcg.method("auto")
    chosen = auto.fit(x, False, work)
    assert isinstance(chosen, Broyden) if pairs is None else chosen.size == pairs


@pytest.mark.slow
def test_a_costly_objective_gets_a_large_memory_and_needs_fewer_evaluations():
    random = np.random.default_rng(0)
    features = random.normal(size=(3000, 100)) * np.geomspace(1, 100, 100)

    def loss(w, features):
        return jnp.mean(jnp.logaddexp(0, features @ w + 1)) + 1e-3 * w @ w

    def solve(**options):
        return jaxcg.minimize(loss, np.zeros(100), features, keep_state=True, **options)

    short = solve(method=jaxcg.method("auto", memory=8))
    dense, long = solve(), solve(method=jaxcg.method("auto", memory=48))
    assert dense.state["memory_matrix"].shape == (100, 100)
    for result in (dense, long):
        assert result.success
        assert result.nfev < 0.7 * short.nfev
        np.testing.assert_allclose(result.x, short.x, atol=1e-5)


@pytest.mark.slow
def test_the_dense_default_learns_units(dtype):
    random = np.random.default_rng(0)
    units = (10 ** random.uniform(-4, 4, 70)).astype(dtype)
    features = random.normal(size=(2000, 70)).astype(dtype)
    target = np.tanh(features.sum(axis=1) / 10)

    def loss(w):
        return jnp.mean((jnp.tanh(features @ (w * units) / 10) - target) ** 2)

    result = jaxcg.minimize(loss, np.zeros(70, dtype), keep_state=True)
    assert "memory_matrix" in result.state
    assert result.success
    np.testing.assert_allclose(result.x * units, 1, 1e-3)
