"""The recipes run from their page, with the real libraries, and give the right answers."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxcg
from tests.manual.test_docs import examples

PAGE = Path(__file__).parents[2] / "docs" / "recipes.md"
ADVICE = r"(?s)use jaxcg\.minimize.*docs/recipes\.md"


def run(marker, scope, x64):
    """Run the one example that holds `marker`, and undo its choice of precision."""
    (source,) = [example for example in examples(PAGE) if marker in example]
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", x64)
    try:
        exec(source, scope)
    finally:
        jax.config.update("jax_enable_x64", before)
    return scope


@functools.cache
def recipe(library):
    return run(f"import {library}", {}, x64=False)


def mode(y, jacobian=False):
    """Of the normal-inverse-gamma posterior, over the variance or over its logarithm."""
    y = np.asarray(y, float)
    mean = y.sum() / (y.size + 1)
    scale = 2 + (np.sum((y - mean) ** 2) + mean**2) / 2
    return {"mean": mean, "variance": scale / (3 + (y.size + 1) / 2 + (not jacobian))}


def floats(sites):
    return {name: float(value) for name, value in sites.items()}


def test_every_example_on_the_page_has_a_test():
    assert len(examples(PAGE)) == 8


def test_the_simplex_has_exact_zeros():
    weights = run("simplex = ", {}, x64=False)["weights"]
    np.testing.assert_allclose(weights, [0.65, 0.35, 0, 0], rtol=1e-4)


@pytest.mark.slow
def test_the_orthogonal_matrix_holds_the_eigenvectors():
    page = run("orthonormal = ", {}, x64=False)
    leading = np.linalg.eigh(page["covariance"])[1][:, :-4:-1]
    assert page["axes"].success
    np.testing.assert_allclose(abs(leading.T @ page["axes"].x), np.eye(3), atol=2e-3)


@pytest.mark.slow
def test_numpyro_gives_the_closed_form_map():
    page = recipe("numpyro")
    assert page["result"].success
    assert floats(page["estimate"]) == pytest.approx(mode(page["y"]), rel=1e-3)


def test_numpyros_own_potential_has_its_minimum_elsewhere():
    page = recipe("numpyro")
    point = mode(page["y"], jacobian=True)
    z = {"mean": point["mean"], "variance": np.log(point["variance"])}
    gradient = jax.jit(jax.grad(page["info"].potential_fn))(z)
    assert floats(gradient) == pytest.approx({"mean": 0, "variance": 0}, abs=1e-4)


@pytest.mark.slow
def test_gpjax_gives_the_maximum_of_a_marginal_likelihood_in_numpy():
    page = recipe("gpjax")
    x, y = np.ravel(page["data"].X), np.ravel(page["data"].y)

    def kernel(p, rows):
        return p[1] * np.exp(-(((rows[:, None] - x) / p[0]) ** 2) / 2)

    def covariance(p):
        return kernel(p, x) + (p[2] ** 2 + page["prior"].jitter) * np.eye(x.size)

    def loss(p):
        return -scipy.stats.multivariate_normal.logpdf(y - p[3], cov=covariance(p))

    bounds = [(0.01, None)] * 3 + [(None, None)]
    best = scipy.optimize.minimize(loss, [1, 1, 1, 0], bounds=bounds, tol=1e-13)
    p = best.x
    mean = p[3] + kernel(p, np.array([1.0, 2.5])) @ np.linalg.solve(covariance(p), y - p[3])
    assert page["result"].success
    assert page["result"].fun.dtype == "float64"
    np.testing.assert_allclose(page["result"].fun, best.fun, rtol=1e-7)
    np.testing.assert_allclose(page["lengthscale"], p[0], rtol=1e-3)
    np.testing.assert_allclose(page["prediction"].mean, mean, rtol=1e-3)


@pytest.mark.slow
def test_diffrax_gives_the_true_rates():
    page = recipe("diffrax")
    assert page["result"].success
    np.testing.assert_allclose(page["rates"], [1.5, 0.4], rtol=1e-3)


def test_a_bare_cg_in_svi_points_to_the_recipes():
    page = recipe("numpyro")
    infer, model = page["numpyro"].infer, page["model"]
    with jax.enable_x64(False):
        svi = infer.SVI(model, infer.autoguide.AutoDelta(model), jaxcg.cg(), infer.Trace_ELBO())
        with pytest.raises(TypeError, match=ADVICE):
            svi.run(jax.random.key(0), 1, page["y"], progress_bar=False)


@pytest.mark.slow
def test_a_bare_cg_in_gpjaxs_fit_points_to_the_recipes():
    page = recipe("gpjax")
    problem = {"model": page["gp"], "objective": page["loss"], "train_data": page["data"]}
    with pytest.raises(TypeError, match=ADVICE):
        page["gpx"].fit(**problem, optim=jaxcg.cg(), verbose=False)


@pytest.mark.slow
def test_cg_works_in_both_loops_when_it_is_given_the_loss():
    page = run("def cg_for", recipe("numpyro") | recipe("gpjax"), x64=True)
    assert floats(page["found"]) == pytest.approx(mode(page["y"]), rel=1e-4)
    reached = page["loss"](page["fitted"], page["data"])
    np.testing.assert_allclose(reached, page["result"].fun, rtol=1e-7)


@pytest.mark.slow
def test_the_best_of_many_starts_is_the_global_minimum():
    scope = run("minimize_batch", {}, x64=False)
    found = {name: abs(number) for name, number in floats(scope["best"].x).items()}
    assert found == pytest.approx({"height": 2, "frequency": 3.7}, rel=1e-4)
    assert np.median(scope["results"].fun) > 1


@pytest.mark.slow
def test_six_atoms_relax_to_their_octahedron():
    relaxed = run("lennard_jones", {}, x64=False)["relaxed"]
    assert relaxed.success
    assert relaxed.fun == pytest.approx(-12.712062, rel=1e-6)  # Wales and Doye (1997)
