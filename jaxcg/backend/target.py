"""The devices that a program is compiled for, which JAX knows only when it lowers the program.

Every target gets right answers from every form of the program. Only the speed differs.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxcg import pytrees
from jaxcg.backend import modes

T = TypeVar("T")


class Target(NamedTuple):
    kind: str  # "cpu", "gpu" or "tpu".
    alone: bool  # Whether nothing can be sharded. With automatic axes, an array does not tell.
    branching: bool = True  # Whether a decision is cheaper than doing the work in any case.


_known: contextvars.ContextVar[Target | None] = contextvars.ContextVar("target", default=None)


def current() -> Target:
    """Within `tailored` the true target, and elsewhere the likely one."""
    if known := _known.get():
        return known
    device, mesh = jax.default_device.value, jax.sharding.get_abstract_mesh()
    platform = getattr(device, "platform", device) or jax.default_backend()
    return Target(kind_of(platform), jax.device_count() == 1 or mesh.are_all_axes_manual)


def kind_of(platform: str) -> str:
    return platform if platform in ("cpu", "tpu") else "gpu"


@contextlib.contextmanager
def assuming(target: Target) -> Iterator[None]:
    token = _known.set(target)
    try:
        yield
    finally:
        _known.reset(token)


def without_branching() -> contextlib.AbstractContextManager[None]:
    return assuming(current()._replace(branching=False))


def tailored(function: Callable[..., T], *inputs: Any) -> T:
    """`function(*inputs)`, traced for the likely target, and again if it is lowered for another.

    The function must not close over anything that is traced.
    """
    arrays, layout = pytrees.split(inputs, pytrees.is_array)
    if _known.get() or any(isinstance(other, jax.core.Tracer) for other in layout.others):
        return function(*inputs)
    x64, likely = jax.enable_x64.value, current()

    def for_target(target: Target, *arrays: Any) -> Any:
        with assuming(target), jax.enable_x64(x64), modes.broadcasting():
            return function(*layout.fill(list(arrays)))

    return _bind(for_target, likely, arrays)


def _bind(function: Callable[..., Any], likely: Target, arrays: Any) -> Any:
    jaxpr, shapes = jax.make_jaxpr(functools.partial(function, likely), return_shape=True)(*arrays)
    outputs = _tailored.bind(*arrays, function=function, likely=likely, jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _as_traced(*arrays: Any, jaxpr: Any, **_: Any) -> Any:
    return core.jaxpr_as_fun(jaxpr)(*arrays)


def _lower(
    platform: str, context: Any, *arrays: Any, function: Any, likely: Any, jaxpr: Any
) -> Any:
    axes = context.module_context.axis_context
    mesh = getattr(axes, "mesh", None)
    alone = set(mesh.axis_names) <= axes.manual_axes if mesh else axes.num_devices == 1
    target = Target(kind_of(platform), alone)

    def chosen(*arrays: Any) -> Any:
        if target == likely:
            return _as_traced(*arrays, jaxpr=jaxpr)
        return jax.tree.leaves(function(target, *arrays))

    return mlir.lower_fun(chosen)(context, *arrays)


def _batch(axis: Any, arrays: Any, places: Any, *, function: Any, likely: Any, jaxpr: Any) -> Any:
    if all(place is None for place in places) and not jaxpr.effects:
        outputs = _tailored.bind(*arrays, function=function, likely=likely, jaxpr=jaxpr)
        return outputs, [None] * len(outputs)

    def mapped(target: Target, *arrays: Any) -> Any:
        member = functools.partial(function, target)
        names = {"axis_name": axis.name, "spmd_axis_name": axis.spmd_name}
        return jax.tree.leaves(
            jax.vmap(member, tuple(places), 0, axis_size=axis.size, **names)(*arrays)
        )

    outputs = _bind(mapped, likely, arrays)
    return outputs, [0] * len(outputs)


def _differentiate(arrays: Any, tangents: Any, **params: Any) -> Any:
    filled = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(functools.partial(_as_traced, **params), tuple(arrays), filled)


_tailored = core.Primitive("tailored")
_tailored.multiple_results = True
# JAX's high-level operations need not be expanded early: `lower_fun` sees to those inside.
_tailored.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_tailored.def_impl(_as_traced)
_tailored.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
batching.fancy_primitive_batchers[_tailored] = _batch
ad.primitive_jvps[_tailored] = _differentiate
mlir.register_lowering(_tailored, functools.partial(_lower, "gpu"))
for _platform in ("cpu", "tpu"):
    mlir.register_lowering(_tailored, functools.partial(_lower, _platform), _platform)
