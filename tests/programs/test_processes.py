"""Processes that share a cache, at XLA's default optimization level, as users run.

Run as a script, this file is each of them.
"""

import json
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcg
from tests.support import compilations, rosenbrock

ROOT = Path(__file__).parents[2]


def report():
    def solve():
        with jax.enable_x64(True):  # In this thread alone.
            result = jax.device_get(jaxcg.minimize(rosenbrock, np.zeros(6)))
        leaves = [np.asarray(leaf).tobytes().hex() for leaf in jax.tree.leaves(result)]
        return {"bits": leaves, "right": bool(result.success and abs(result.x - 1).max() < 1e-6)}

    with compilations("jaxcg") as seen:
        calls = [solve() for _ in range(3)]
    print(json.dumps({"calls": calls, "compiled": len(seen)}))


def start(cache):
    ours = {"XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR"}
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    environment |= {"JAXCG_CACHE_DIR": str(cache), "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-P", __file__]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def finish(process):
    printed, _ = process.communicate(timeout=300)
    assert process.returncode == 0
    return json.loads(printed)


@pytest.mark.slow
def test_two_fill_the_cache_at_once_and_the_next_compiles_nothing(tmp_path):
    together = list(map(finish, [start(tmp_path), start(tmp_path)]))
    later, without = finish(start(tmp_path)), finish(start("off"))
    assert later["compiled"] == 0
    assert without["compiled"] == len(list((tmp_path / "programs").iterdir())) > 0
    first, *others = [call for run in (*together, later, without) for call in run["calls"]]
    assert first["right"]
    assert others == [first] * 11


def script(code, **variables):
    ours = {"XLA_FLAGS", "JAX_COMPILATION_CACHE_DIR"}
    environment = {name: value for name, value in os.environ.items() if name not in ours}
    preamble = "import os, signal, threading, time, jax, jax.numpy as jnp, numpy as np, jaxcg\n"
    command = [sys.executable, "-c", preamble + textwrap.dedent(code)]
    ended = subprocess.run(
        command, capture_output=True, text=True, env=environment | variables, cwd=ROOT, timeout=200
    )
    assert ended.returncode == 0, ended.stderr
    return ended.stdout.split()


@pytest.mark.slow
def test_flags_that_were_removed_after_xla_read_them_still_count(tmp_path):
    code = """
        jnp.ones(2).sum()
        os.environ.pop("XLA_FLAGS", None)
        result = jaxcg.minimize(lambda x: x * jnp.nan, 1.0, method="FR", gtol=1e-6)
        print(jaxcg.Status(int(result.status)).name)
    """
    fast = "--xla_cpu_enable_fast_math=true --xla_cpu_fast_math_honor_nans=false"
    script(code, JAXCG_CACHE_DIR=str(tmp_path), XLA_FLAGS=fast)
    assert script(code, JAXCG_CACHE_DIR=str(tmp_path)) == ["NAN_VALUE"]
    assert len(list((tmp_path / "programs").iterdir())) == 2 * 3


@pytest.mark.slow
def test_a_batch_on_several_cores_takes_ctrl_c_and_outlives_the_main_thread():
    code = """
        jaxcg.loops.cores.available = lambda: 2

        def fun(x, repeats):
            slow = jax.lax.fori_loop(0, repeats, lambda _, v: jnp.sin(v), jax.lax.stop_gradient(x))
            return (x - 1) ** 2 + 0 * slow

        def solve(repeats):
            options = {"in_axes": (0, None), "method": "FR", "gtol": 1e-3}
            return jaxcg.minimize_batch(fun, np.zeros(512), (np.array(repeats),), **options)

        def late():
            threading.main_thread().join()
            print(solve(1).success.all())

        solve(1)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
        try:
            solve(2 * 10**9)  # It would take hours.
        except KeyboardInterrupt:
            print("interrupted", flush=True)
            os._exit(0)
    """
    flags = {"XLA_FLAGS": os.environ["XLA_FLAGS"]}
    assert script(code, **flags) == ["interrupted"]
    late = (
        code[: code.index("        solve(1)\n")] + "        threading.Thread(target=late).start()"
    )
    assert script(late, **flags) == ["True"]


if __name__ == "__main__":
    report()
