"""`minimize_batch`, and `minimize` under `vmap`."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Status
from jaxcg.loops import cores
from tests.support import KINDS, Recorded, rosenbrock

TIMES = np.linspace(0, 2, 12)
START = {"height": np.ones(()), "rate": np.ones(())}


def decay(p, times, samples):
    residual = p["height"] * jnp.exp(-p["rate"] * times) - samples
    return jnp.mean(residual**2), residual


def samples(size):
    rates = np.random.default_rng(0).uniform(0.2, 5, size)
    return rates, 3 * np.exp(-rates[:, None] * TIMES)


def fit(curves, start=START, **options):
    options = {"in_axes": (None, None, 0), "has_aux": True, **options}
    return jaxcg.minimize_batch(decay, start, (TIMES, curves), **options)


def member(result, index):
    return jax.tree.map(lambda leaf: leaf[index], result)


@pytest.mark.parametrize(
    ("kind", "lanes"), [("GHZ1", 4), ("BFGS", 1), ("BFGS", 9), ("BFGS", 99), ("L-BFGS", 4)]
)
def test_each_member_ends_as_it_would_alone(kind, lanes, capfd):
    starts = np.random.default_rng(0).uniform(-2, 2, (23, 3))
    starts[[2, 11]], starts[5] = np.nan, 1
    caps = np.where(np.arange(23) % 5 == 1, 7, 10_000)
    options = {"method": KINDS[kind], "history": 5, "gtol": 1e-6}
    batch = jaxcg.minimize_batch(rosenbrock, starts, lanes=lanes, maxfev=caps, **options)
    assert set(batch.status.tolist()) == {
        Status.CONVERGED,
        Status.MAX_EVALUATIONS,
        Status.NAN_VALUE,
    }
    for index, (start, cap) in enumerate(zip(starts, caps, strict=True)):
        alone, together = (
            jaxcg.minimize(rosenbrock, start, maxfev=cap, **options),
            member(batch, index),
        )
        assert together.status == alone.status
        assert abs(together.nfev - alone.nfev) <= 0.2 * alone.nfev
        np.testing.assert_allclose(together.x, alone.x, atol=1e-5)
        np.testing.assert_allclose(together.jac, alone.jac, atol=1e-5)
        np.testing.assert_allclose(together.history.fun, alone.history.fun, rtol=1e-8)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("size", [0, 1, 1500])
@pytest.mark.slow
def test_any_size_with_shared_arguments_and_aux(size):
    rates, curves = samples(size)
    with jax.enable_x64(False):
        result = fit(curves)
    assert result.success.all()
    assert result.aux.shape == (size, 12)
    np.testing.assert_allclose(result.x["rate"], rates, rtol=1e-3)
    codes, counts = np.unique(result.status, return_counts=True)
    assert (f"{counts[0]} {Status(codes[0]).name}" if size else "empty") in repr(result)


def test_axes_anywhere_leaves_that_pass_through_and_a_grid_of_parameters():
    def fun(x, centre, name):
        return jnp.sum(x["power"] * (x["v"] - centre[name] - x["shift"]) ** 2)

    x0 = {"v": np.zeros((2, 3)), "shift": np.arange(3), "power": np.array(2), "text": "kept"}
    axes = {"v": -1, "shift": 0, "power": None, "text": 0}, 1, None
    method = jaxcg.method("GHZ1", phi=np.array([0.5, 1, 2]))
    args = {"c": np.arange(6.0).reshape(2, 3)}, "c"
    result = jaxcg.minimize_batch(fun, x0, args, in_axes=axes, method=method, lanes=2)
    np.testing.assert_allclose(result.x["v"], [[0, 3], [2, 5], [4, 7]], atol=1e-6)
    assert [result.x[name].tolist() for name in ("shift", "power")] == [[0, 1, 2], [2, 2, 2]]
    assert result.x["text"] == "kept"


@pytest.mark.slow
def test_lanes_are_kept_busy():
    fun, starts = Recorded(rosenbrock), np.ones((64, 2))
    starts[::8] = -1.2  # Without refills, every group of lanes would wait for one of these.
    result = jaxcg.minimize_batch(fun, starts, lanes=4, gtol=1e-8)  # The others need no check.
    assert result.nfev.sum() <= len(fun.take()) < 1.5 * result.nfev.sum()


@pytest.mark.slow
def test_working_memory_follows_the_lanes_and_shared_data_is_not_copied():
    def memory(size):
        def solve(penalties, data):
            def fun(w, data, penalty):
                return jnp.sum(jnp.cosh(w @ data - 1)) + penalty * w @ w

            axes = None, None, 0
            return jaxcg.minimize_batch(fun, np.zeros(50), (data, penalties), in_axes=axes, lanes=8)

        inputs = np.ones(size), np.ones((50, 1000))
        return jax.jit(solve).lower(*inputs).compile().memory_analysis().temp_size_in_bytes

    few, many = memory(100), memory(100_000)
    assert many - few < 100_000 * 16  # A member's own state is over 20,000 bytes.
    assert few < 4 * 50 * 1000 * 8


@pytest.mark.slow
def test_grad_and_a_second_vmap_under_jit():
    rates, curves = samples(6)

    def total_rate(stretch, curves):
        options = {"in_axes": (None, None, 0), "has_aux": True, "lanes": 2, "gtol": 1e-11}
        return (
            jaxcg.minimize_batch(decay, START, (stretch * TIMES, curves), **options).x["rate"].sum()
        )

    slopes = jax.jit(jax.vmap(jax.grad(total_rate), (0, None)))(jnp.array([1.0, 2.0]), curves)
    np.testing.assert_allclose(slopes, -rates.sum() / np.array([1, 4]), rtol=1e-6)


@pytest.mark.parametrize("lanes", [1, 4, 50])
@pytest.mark.slow
def test_progress_counts_the_members_by_status(lanes, capsys):
    curves = samples(20)[1]
    curves[3] = np.nan
    for _ in range(2):
        fit(curves, lanes=lanes, progress=True).status.block_until_ready()
        jax.effects_barrier()
        last = capsys.readouterr().err.split("\r")[-1]
        assert "20/20" in last
        assert "19 CONVERGED, 1 NAN_VALUE" in last


@pytest.mark.slow
def test_a_batch_goes_on_where_it_stopped():
    curves, options = samples(7)[1], {"lanes": 3, "keep_state": True, "history": 8}
    first = fit(curves, maxiter=3, **options)
    second, whole = fit(curves, first, maxiter=4, **options), fit(curves, maxiter=7, **options)
    np.testing.assert_allclose(second.history.fun, whole.history.fun, rtol=1e-7)
    with pytest.raises(ValueError, match="minimize_batch"):
        jaxcg.minimize(decay, first)


@pytest.mark.slow
def test_vmap_within_vmap_and_over_a_named_axis():
    def solve(a, b):
        return jaxcg.minimize(lambda x: jnp.cosh(x - a - b), 0.0).x

    grid = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(jnp.arange(2.0), jnp.arange(3.0))
    np.testing.assert_allclose(grid, [[0, 1, 2], [1, 2, 3]], atol=1e-6)

    def at_own_index(x0):
        return jaxcg.minimize(lambda x: (x - jax.lax.axis_index("i")) ** 2, x0).x

    np.testing.assert_allclose(
        jax.vmap(at_own_index, axis_name="i")(jnp.ones(3)), [0, 1, 2], atol=1e-6
    )


@pytest.mark.slow
def test_vmap_exports_for_any_size_of_batch():
    solve = jax.jit(jax.vmap(lambda x0: jaxcg.minimize(rosenbrock, x0).x))
    starts = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size, 2"), "float64")
    np.testing.assert_allclose(
        jax.export.export(solve)(starts).call(np.zeros((3, 2))), 1, atol=1e-5
    )


@pytest.mark.parametrize(
    ("changes", "error", "advice"),
    [
        ({"in_axes": (None, 0, 0)}, ValueError, r"args\[0\] on axis 0 has 12, but args\[1\].* 5"),
        ({"in_axes": 0}, ValueError, r"x0\['height'\] has shape \(\).*None"),
        ({"in_axes": (None, None, 2)}, ValueError, r"args\[1\] has shape \(5, 12\).*axis 2"),
        ({"in_axes": (None, 0)}, ValueError, r"each of the 2 args"),
        ({"in_axes": ({"rate": 0}, None, 0)}, ValueError, "in_axes for x0"),
        ({"in_axes": None}, ValueError, "Nothing is batched"),
        ({"gtol": np.ones(4)}, ValueError, "gtol on axis 0 has 4"),
        ({"lanes": 0}, ValueError, "lanes.*>= 1"),
        ({"mesh": 2}, TypeError, "jax.make_mesh"),
        ({"tol": 1}, TypeError, "no parameter 'tol'.*gtol"),
    ],
)
def test_a_wrong_call_names_the_leaf_and_the_fix(changes, error, advice):
    with pytest.raises(error, match=advice):
        fit(samples(5)[1], **changes)


def test_a_large_batch_is_shared_between_the_cores(monkeypatch, dtype):
    monkeypatch.setattr(cores, "available", lambda: 3)
    shares, interleaved = [], cores._interleaved
    monkeypatch.setattr(cores, "_interleaved", lambda *a: shares.append(a[1:]) or interleaved(*a))
    rates, curves = samples(1000)
    caps = np.where(np.arange(1000) % 7 == 0, 2, 500)
    start = {"height": 1.0, "rate": 1.0, "label": np.arange(1000)}
    in_axes = {"height": None, "rate": None, "label": 0}, None, 1
    fits = fit(curves.T, start, in_axes=in_axes, maxiter=caps)
    assert len(shares[0]) == 3
    assert (fits.x["rate"].dtype, fits.aux.shape) == (dtype, curves.shape)
    np.testing.assert_array_equal(fits.x["label"], start["label"])
    np.testing.assert_array_equal(fits.success, caps > 2)
    np.testing.assert_allclose(fits.x["rate"][caps > 2], rates[caps > 2], 1e-4)


@pytest.mark.slow
def test_python_code_in_the_objective_is_not_called_from_two_threads(monkeypatch):
    monkeypatch.setattr(cores, "available", lambda: 2)
    alone = threading.Lock()

    def doubled(x):
        assert alone.acquire(blocking=False)
        threading.Event().wait(1e-3)
        alone.release()
        return 2 * x

    def fun(x, centre):
        slope = jax.pure_callback(doubled, x, x - centre, vmap_method="expand_dims")
        return slope**2 / 4, slope

    centres = np.linspace(1, 2, 600)
    fits = jaxcg.minimize_batch(fun, np.zeros(600), (centres,), jac=True, lanes=300)
    np.testing.assert_allclose(fits.x, centres)
