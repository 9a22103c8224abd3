"""Compile every interface: plain, batched and over four devices, in float32 and bfloat16."""

import functools
import itertools
import re
from collections.abc import Iterator
from typing import Any

import jax
import optax

import jaxcg
from benchmarks.accelerators import chips, table
from benchmarks.accelerators.table import Solve

_HOST = re.compile(r"custom_call_target=\"\w*callback|infeed|outfeed|is_host_transfer=true|\bf64\[")
_GATHER = re.compile(r" all-gather(-start)?\(")


def _slope(x0: Any, weights: Any) -> Any:
    return jax.grad(lambda weights: table.minimize("auto", x0, weights, gtol=1e-2).x.sum())(weights)


def _inverse(dense: bool, x: Any, weights: Any) -> Any:
    return jaxcg.inverse_hessian(table.objective, x, (weights,), dense=dense) @ x


def _parts() -> Any:
    search = jaxcg.scale_by_hager_zhang_linesearch()
    return optax.chain(jaxcg.scale_by_cg("GHZ1"), optax.scale(-1), search)


def _interfaces(chip: str, dtype: str) -> Iterator[tuple[str, Solve, tuple[int, ...], int]]:
    """Each with the shape of its start, and its number of devices.

    The default stopping test is most of the compiling, and is the same code in each interface. So
    only the default method has it, and in bfloat16 only in `minimize`.
    """
    gtol = None if dtype == "float32" else 1e-2
    auto = functools.partial(table.minimize, "auto", gtol=gtol)
    solvers: dict[str, Solve] = {
        "minimize": functools.partial(table.minimize, "auto"),
        "minimize, GHZ1": functools.partial(table.minimize, "GHZ1", gtol=1e-2),
        "minimize, bounded": functools.partial(auto, bounds=(0, 0.5)),
        "cg": functools.partial(table.train, jaxcg.cg(gtol=gtol)),
        "scale_by_cg and the line search": functools.partial(table.train, _parts()),
    }
    for name, solve in solvers.items():
        yield name, solve, (4096,), 1
        yield f"{name}, batched", jax.vmap(solve), (256, 3), 1
        yield f"{name}, sharded", solve, (4096,), 4
    yield "minimize, l1", functools.partial(auto, l1=0.1), (4096,), 4
    ball = jaxcg.Constraint(lambda x, _: (x * x).sum(), upper=1)
    constrained = functools.partial(table.minimize, "auto", gtol=1e-2, constraints=ball)
    yield "minimize, constrained", constrained, (4096,), 4
    yield "minimize, constrained, batched", jax.vmap(constrained), (256, 3), 1
    dense = functools.partial(table.minimize, "SSBroyden", gtol=gtol)
    yield "minimize, SSBroyden", dense, (1024,), 1
    yield "inverse_hessian", functools.partial(_inverse, True), (16,), 1
    yield "inverse_hessian, as a product", functools.partial(_inverse, False), (4096,), 1
    yield "the derivative of minimize", _slope, (4096,), 1
    yield "minimize_batch", functools.partial(table.batch, lanes=128, gtol=gtol), (1024, 3), 1
    split = functools.partial(table.batch, lanes=128, gtol=gtol, mesh=chips.mesh(chip, 4))
    yield "minimize_batch, sharded", split, (1024, 3), 4


def report(wanted: list[str], only: str) -> None:
    for chip, dtype in itertools.product(wanted, ("float32", "bfloat16")):
        for name, solve, shape, devices in _interfaces(chip, dtype):
            title = f"{chip}, {dtype}: {name}"
            if re.search(only, title):
                x0 = jax.ShapeDtypeStruct(shape, dtype)
                text = chips.compiled(solve, (x0, x0), chip, devices).as_text()
                if found := _HOST.search(text) or _GATHER.search(text):
                    raise SystemExit(f"{title} has {found[0]!r} in its program.")
                print(title, flush=True)
