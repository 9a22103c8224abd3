"""The objective sees what the caller passed, or what gives the same results, or it is refused."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from jax import lax

import jaxcg
from jaxcg.problem import starts
from tests.problem.calls import evaluation

OPTIONS = {"method": "FR"}


@pytest.mark.parametrize(
    ("centre", "number"),
    [
        (lambda k: 1000 * 10**-k, 3),
        (lambda n: n**2 / 1e10, 100_000),
        (lambda n: n**2 / 1e10, np.int64(100_000)),
        (lambda n: jnp.ones(()) * n**2 / 1e10, 100_000),
        (lambda n: n.astype(float) / 3, 3),
    ],
)
def test_integers_in_args_are_pythons(centre, number):
    with jax.enable_x64(False):
        value = evaluation(lambda x, n: x - centre(n), 0.0, (number,)).value
    np.testing.assert_allclose(value, -1, rtol=1e-6)


FRAME = pd.DataFrame({"a": [1.0, 0.0], "b": [2.0, 3.0]})
SPARSE = scipy.sparse.csr_matrix(FRAME.to_numpy())


@pytest.mark.parametrize(
    ("terms", "given"),
    [
        (lambda x, s: x * s, pd.Series([1.0, 5.0])),
        (lambda x, s: x * s.values, pd.Series([1.0, 5.0])),
        (lambda x, s: x * s, [1.0, 5.0]),
        (lambda x, f: f @ x, FRAME),
        (lambda x, f: f * x[None], FRAME),
        (lambda x, f: x[0] * f["a"] + x[1] * f.b, FRAME),
        (lambda x, a: a @ x, SPARSE),
        (lambda x, a: a * x, SPARSE),
        (lambda x, a: x @ a.T, scipy.sparse.coo_array(SPARSE)),
    ],
)
def test_args_may_be_what_scipy_takes(terms, given):
    value, (gradient,), *_ = evaluation(lambda x, d: jnp.sum(terms(x, d)), np.ones(2), (given,))
    np.testing.assert_allclose((value, *gradient), (6, 1, 5))


RANDOM = np.random.default_rng(0)
ROWS = RANDOM.permutation(6)
X = pd.DataFrame(RANDOM.normal([0, 5], size=(6, 2)), ROWS, ["a", "b"])
Y = pd.Series(RANDOM.normal(size=6), ROWS)
W = np.array([0.5, -2.0])

AS_IN_PANDAS = {
    "centred": lambda w, x, y: ((x - x.mean()) @ w - y) ** 2,
    "standardized": lambda w, x, y: (x / x.std()) @ w - y / y.std(),
    "by label": lambda w, x, y: x @ w * y[0] + y.loc[3] * x.iloc[0, 1] * w[0],
    "interpolated": lambda w, x, y: w[0] * y + jnp.interp(0.5, jnp.arange(6.0), y.values),
    "missing": lambda w, x, y: x.dot(w) * y.where(y > 0).mean(),
    "aligned": lambda w, x, y: w[0] * (y + y.sort_index()),
    "masked": lambda w, x, y: x[y > 0] @ w - y[y > 0],
    "columns": lambda w, x, y: w[0] * x.a + x["b"].cumsum() * w[1] + x[["b", "a"]] @ w,
    "NumPy's": lambda w, x, y: np.exp(y) * w[0] + (np.arange(6) * y).var(),
    "grouped": lambda w, x, y: w[0] * x.groupby(y > 0).transform("mean")["a"],
    "ddof given": lambda w, x, y: (y - x @ w) / (y - x @ w).std(ddof=1),
}


@pytest.mark.parametrize("name", AS_IN_PANDAS)
def test_a_table_means_what_pandas_means(name):
    terms = AS_IN_PANDAS[name]
    value = evaluation(lambda *given: jnp.sum(terms(*given)), W, (X, Y)).value
    np.testing.assert_allclose(value, terms(W, X, Y).sum())


AS_ARRAYS = {
    "jnp": lambda w, x, y: jnp.dot(x, w) * jnp.exp(y) + jnp.where(y > 0, y, w[0]) + jnp.std(y),
    "axes": lambda w, x, y: y[:, None] * x * w + x[:, :1] + y.reshape(-1, 1),
    "vmap": lambda w, x, y: jax.vmap(lambda row, label: row @ w - label)(x, y),
    "scan": lambda w, x, y: lax.scan(lambda c, v: (w[0] * c + v, c), 0.0, y)[1],
    "optax": lambda w, x, y: optax.sigmoid_binary_cross_entropy(x @ w, y > 0),
    "stats": lambda w, x, y: jax.scipy.stats.norm.logpdf(y, x @ w) + jax.nn.softplus(y),
    "total": lambda w, x, y: jnp.log(((x - w) ** 2).mean()) + (y - w[0]).sum(),
    "lax": lambda w, x, y: lax.exp(y) * lax.dot(x, w),
    "jitted": jax.jit(lambda w, x, y: x @ w - y),
}


@pytest.mark.parametrize("name", AS_ARRAYS)
def test_jax_takes_a_table_for_its_values(name):
    terms, given = AS_ARRAYS[name], (X.reset_index(drop=True), Y.reset_index(drop=True))
    value = evaluation(lambda *given: jnp.sum(terms(*given)), W, given).value
    np.testing.assert_allclose(value, jnp.sum(terms(W, *map(jnp.asarray, given))))


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        (lambda w, x, y: (w[0] * x.a - y).std(), "ddof"),
        (lambda w, x, y: (x * w).var(axis=0), "ddof"),
        (lambda w, x, y: x * w - (x * w).mean(), "axis"),
        (jax.jit(lambda w, x, y: (x - x.mean()) @ w), "axis"),
        (lambda w, x, y: w[0] * y - y.sort_index(), "align"),
        (lambda w, x, y: w[0] * y[1:] - y[:-1], "align"),
        (lambda w, x, y: (y - w[0])[np.array([0, 1])], "reset_index"),
        (lambda w, x, y: x.apply(lambda column: column * w[0]).abs(), "to_numpy"),
    ],
)
def test_what_would_mean_something_else_is_refused(terms, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        evaluation(lambda *given: jnp.sum(terms(*given)), W, (X, Y))


def test_a_column_may_be_an_index_whatever_the_labels():
    frame = X.assign(group=[0, 1, 1, 0, 0, 1])
    expected = np.sum(W[frame.group] * (X.a - X.mean()["a"])[:4].sum() + np.exp(X.b))

    def fun(w, d):
        centred = d.a - d.a.mean()
        return jnp.sum(w[d.group] * centred[:4].sum() + lax.exp(d["b"]))

    np.testing.assert_allclose(evaluation(fun, W, (frame,)).value, expected)
    assert evaluation(lambda w, group: w[group].sum(), W, (frame.group,)).value == 3 * W.sum()


def test_a_label_means_a_label_beside_lax():
    value = evaluation(lambda w, y: jnp.sum(lax.exp(y) * y[0] * w[0]), W, (Y,)).value
    np.testing.assert_allclose(value, np.sum(np.exp(Y) * Y[0] * W[0]))


@pytest.mark.parametrize("index", [[1, 1, 0], np.array([1, 1, 0])], ids=["list", "array"])
def test_integers_index_and_give_sizes_beside_a_table(index):
    def fun(w, y, index, count):
        return jnp.sum(w[index] * y[:count]) + jnp.ones(count).sum()

    with jax.enable_x64(False):
        value = evaluation(fun, W, (Y, index, 3)).value
    np.testing.assert_allclose(value, W[index] @ Y[:3] + 3, 1e-6)


def test_the_objective_is_traced_twice_at_most():
    calls = []

    def fun(w, *_):
        calls.append(w)
        raise TypeError("Not with any args")

    args = X, SPARSE, [1.0, 2.0], 100_000, np.arange(3)
    with jax.enable_x64(False), pytest.raises(TypeError, match=r"(?s)Not with any.*to_numpy"):
        evaluation(fun, W, args)
    assert len(calls) == 2


def test_lists_are_still_joined_by_a_sum():
    def fun(x, a, b):
        return jnp.sum(x * a) + jnp.max(jnp.array(a + b))

    assert evaluation(fun, 1.0, ([1.0, 2.0], [3.0, 4.0])).value == 3 + 4


MILLISECONDS = 1_700_000_000_000 + 86_400_000 * np.arange(100)


def test_large_integers_keep_their_values():
    with jax.enable_x64(False):
        for fun, expected in [
            (lambda x, t: jnp.max(x * (t / 1e12)), MILLISECONDS[-1] / 1e12),
            (lambda x, t: jnp.max(x * ((t - t[0]) // 86_400_000)), 99),
            (lambda x, t: x * t.astype(float).mean(), MILLISECONDS.mean()),
        ]:
            for t in (MILLISECONDS, pd.Series(MILLISECONDS)):
                np.testing.assert_allclose(evaluation(fun, 1.0, (t,)).value, expected, 1e-6)
        counts = np.array([100_000, 1])
        squares = evaluation(lambda x, n: x * jnp.sum(n**2 / 1e10), 1.0, (counts,))
        assert squares.value == pytest.approx(1)
        chosen = evaluation(lambda x, n: x * n[jnp.argmin(x * jnp.ones(2))], 1.0, (counts,))
        assert chosen.value == 100_000


def test_integers_that_would_wrap_around_are_refused():
    def fun(x, t):
        return jnp.sum(x * t)

    with jax.enable_x64(False):
        for call in (
            lambda: jaxcg.minimize(fun, 1.0, (MILLISECONDS,)),
            lambda: jaxcg.minimize(fun, 1.0, (pd.Series(MILLISECONDS),)),
            lambda: jaxcg.minimize(jax.jit(fun), 1.0, (MILLISECONDS,)),
            lambda: jaxcg.minimize_batch(fun, 1.0, (MILLISECONDS,), in_axes=(None, 0)),
            lambda: jaxcg.minimize(lambda p: fun(*p), (1.0, MILLISECONDS)),
        ):
            with pytest.raises(ValueError, match=r"astype\(float\)"):
                call()


def test_dicts_keep_the_callers_order():
    def fun(p, data):
        (slope, offset), (y, x) = p.values(), data.inner[0].values()
        return jnp.sum((slope * x + offset - y) ** 2)

    x, start = np.arange(3.0), {"slope": 0.0, "offset": 0.0}
    data = collections.namedtuple("Data", "inner")([{"y": 2 * x + 1, "x": x}])
    result = jaxcg.minimize(fun, start, (data,), **OPTIONS)
    assert list(result.x) == list(result.jac) == ["slope", "offset"]
    np.testing.assert_allclose(list(result.x.values()), [2, 1], atol=1e-6)
    assert fun(result.x, data) < 1e-12


@pytest.mark.parametrize("largest", [np.int64(7), jnp.int32(7)])
def test_any_single_integer_that_is_held_fixed_is_named(largest):
    with pytest.warns(UserWarning, match=r"x0\['a'\] = 7"):
        starts.read({"a": largest, "b": 1.0})
    with pytest.warns(UserWarning, match=r"x0\[0\] = 7"):
        starts.read([largest, np.ones(2)])


def test_records_and_what_only_converts_to_an_array():
    class Start:
        def __array__(self, dtype=None, copy=None):
            return np.zeros(2)

    records = np.array([(1.0, 3.0), (2.0, 5.0)], [("t", float), ("y", float)])
    result = jaxcg.minimize(
        lambda p, d: jnp.sum((p[0] * d["t"] + p[1] - d["y"]) ** 2), Start(), (records,), **OPTIONS
    )
    np.testing.assert_allclose(result.x, [2, 1], 1e-6)
