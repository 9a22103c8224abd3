"""Whatever happens to the cache on disk costs a compile, and nothing else."""

import errno
import functools
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.backend import vectors
from jaxcg.programs import folder, keys, program
from jaxcg.programs.program import Context, Program, Source, Types
from tests.support import compilations, rosenbrock


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCG_CACHE_DIR", str(tmp_path))
    return tmp_path / "programs"


def compiles(size=3, function=vectors.add):
    """How many programs a new process would compile to add two vectors, which it must get right."""
    x = [jnp.arange(size, dtype="float32")]
    with compilations("jaxcg") as seen:
        (total,) = Program(Source(function, Types.of((x, x)), (), False), Context.now())(x, x)
    np.testing.assert_array_equal(total, 2 * np.arange(size))
    assert jax.grad(lambda v: v[1] ** 2)(total)[1] == 4  # Its type is like any other array's.
    return len(seen)


def test_a_program_is_compiled_once_and_kept_private(cache):
    assert [compiles(), compiles(), compiles(4), compiles(4), compiles()] == [1, 0, 1, 0, 0]
    assert [path.stat().st_mode & 0o077 for path in (cache, *cache.iterdir())] == [0, 0, 0]


def test_one_that_jax_has_in_its_own_cache_is_stored_whole(cache, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("JAXCG_CACHE_DIR", "off")
        compiles()
    assert [compiles(), compiles()] == [1, 0]


@pytest.mark.parametrize(
    "spoil",
    [lambda entry: entry[: len(entry) // 2], lambda entry: entry[:-1] + b"?", lambda entry: b""],
    ids=["cut", "changed", "empty"],
)
def test_a_spoilt_entry_is_replaced(cache, spoil):
    compiles()
    (path,) = cache.iterdir()
    path.write_bytes(spoil(path.read_bytes()))
    assert [compiles(), compiles()] == [1, 0]


def test_an_entry_that_cannot_be_loaded_is_replaced(cache):
    compiles()
    (path,) = cache.iterdir()
    (_, *trees), results = pickle.loads(folder.read(cache, path.stem))
    for content in b"no pickle", pickle.dumps(((b"no program", *trees), results)):
        folder.write(cache, path.stem, content)
        assert [compiles(), compiles()] == [1, 0]


def test_an_entry_under_another_name_is_not_loaded(cache):
    compiles(3)
    (first,) = cache.iterdir()
    compiles(4)
    (second,) = set(cache.iterdir()) - {first}
    first.replace(second)
    assert compiles(4) == 1


def test_a_full_disk_leaves_nothing_behind(cache, monkeypatch):
    def full(handle, mode):
        with open(handle, mode) as file:
            file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(folder, "open", full, raising=False)
    assert [compiles(), compiles()] == [1, 1]
    assert not list(cache.iterdir())


def test_a_home_that_cannot_be_written(cache, monkeypatch):
    def read_only(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    compiles()
    for name in "mkdir", "utime", "replace":
        monkeypatch.setattr(os, name, read_only)
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert [compiles(), compiles(4), compiles(4)] == [0, 1, 1]
    monkeypatch.setenv("JAXCG_CACHE_DIR", str(cache / "elsewhere"))
    assert [compiles(), compiles()] == [1, 1]


@pytest.mark.parametrize("mode", [0o020, 0o002], ids=["group", "all"])
@pytest.mark.parametrize("part", ["folder", "entry"])
def test_what_others_can_write_is_not_loaded(cache, part, mode):
    compiles()
    path = cache if part == "folder" else next(cache.iterdir())
    path.chmod(path.stat().st_mode | mode)
    assert compiles() == 1


def test_another_users_folder_is_neither_read_nor_written(cache, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    assert [compiles(), compiles(4), len(list(cache.iterdir()))] == [1, 1, 1]


def test_the_entries_used_longest_ago_make_room(cache, monkeypatch):
    monkeypatch.setattr(folder, "_MOST_BYTES", 3500)
    assert folder.made(cache)
    (cache / "notes.txt").write_bytes(bytes(9000))
    for age, key in enumerate("abc"):
        folder.write(cache, key, bytes(1000))
        os.utime(cache / f"{key}.program", (age, age))
    assert folder.read(cache, "a") == bytes(1000)
    folder.write(cache, "d", bytes(1000))
    assert sorted(path.stem for path in cache.iterdir()) == ["a", "c", "d", "notes"]


def test_the_cache_is_in_the_users_folder_unless_it_is_moved_or_off(tmp_path, monkeypatch):
    monkeypatch.delenv("JAXCG_CACHE_DIR")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert folder.location().is_relative_to(tmp_path)
    for value in "off", "":
        monkeypatch.setenv("JAXCG_CACHE_DIR", value)
        assert [compiles(), compiles()] == [1, 1]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(keys, "_SOURCES", "edited"),
        lambda patch: patch.setattr(keys.jaxlib, "__version__", "9"),
        lambda patch: patch.setattr(jax, "__version__", "9"),
        lambda patch: patch.setattr(keys, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX"),
    ],
    ids=["sources", "jaxlib", "jax", "processor", "flags"],
)
def test_another_machine_or_release_has_its_own_entries(cache, monkeypatch, change):
    compiles()
    change(monkeypatch)
    assert [compiles(), compiles()] == [1, 0]


def test_the_settings_that_alter_tracing_count_and_no_others(cache):
    compiles()
    for setting in jax.enable_x64(False), jax.default_matmul_precision("highest"):
        with setting:
            assert compiles() == 1
    with jax.log_compiles():
        assert compiles() == 0


def test_a_function_of_the_callers_is_never_stored(cache):
    def add(a, b):
        return vectors.add(a, b)

    assert [compiles(function=add), compiles(function=add)] == [1, 1]
    assert not cache.exists()


def test_every_named_method_can_be_stored():
    x = [jax.ShapeDtypeStruct((100,), "float32")]
    names = {name: keys.of(Types.of(fitted(name, x))) for name in jaxcg.methods()}
    assert [name for name, key in names.items() if key is None] == []
    assert names["GHZ1"] != names["GHS1"] != names["FR"]


def fitted(name, x):
    return jax.tree.map(np.asarray, jaxcg.method(name).fit(x, False))


@pytest.mark.parametrize(
    "own",
    [{"method": lambda p: p.gg / p.gg_old}, {"method": "FR", "preconditioner": lambda v: v / 2}],
    ids=["rule", "preconditioner"],
)
def test_a_solve_with_code_of_the_callers_stores_nothing(cache, own):
    assert jaxcg.minimize(rosenbrock, np.zeros(2), gtol=1.0, **own).success
    assert not cache.exists()


def test_a_solve_stores_no_data(cache):
    program._kept.cache_clear()
    secret = np.array([1234.56789, 9876.54321])
    result = jaxcg.minimize(
        lambda p: jnp.sum((p["dose"] - secret) ** 2), {"dose": secret + 1}, gtol=1e-3, method="FR"
    )
    stored = b"".join(path.read_bytes() for path in cache.iterdir())
    assert result.success
    assert b"jaxcg_step" in stored
    assert not any(part in stored for part in (b"dose", *map(np.float64.tobytes, secret)))


def test_threads_that_make_one_first_call_share_its_programs(monkeypatch):
    monkeypatch.setenv("JAXCG_CACHE_DIR", "off")
    program._kept.cache_clear()
    solve = functools.partial(jaxcg.minimize, rosenbrock, method="FR", gtol=1e-6)
    with compilations("jaxcg") as seen, ThreadPoolExecutor(8) as pool:
        assert all(result.success for result in pool.map(solve, np.zeros((8, 2))))
    assert len(seen) == 3
