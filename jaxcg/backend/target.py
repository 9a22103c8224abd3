"""The devices that a program is compiled for, which JAX knows only when it lowers the program.

Every target gets right answers from every form of the program. Only the speed differs.
"""

import contextlib
import contextvars
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from jaxcg import pytrees
from jaxcg.backend import internals, modes

T = TypeVar("T")

# Any other effect, such as a check of `checkify`, is for a transformation that must see it.
_MAY_BE_HIDDEN = re.compile("NamedAxisEffect|(Ordered)?(Debug|IO)Effect")


class Target(NamedTuple):
    kind: str  # "cpu", "gpu" or "tpu".
    # Whether nothing can be sharded. With automatic axes, an array's type does not tell.
    alone: bool
    branching: bool = True  # Whether a branch is cheaper than always doing the work.


_known: contextvars.ContextVar[Target | None] = contextvars.ContextVar("target", default=None)


def current() -> Target:
    """Within `tailored` the true target, and elsewhere the likely one."""
    if known := _known.get():
        return known
    device, mesh = jax.default_device.value, jax.sharding.get_abstract_mesh()
    platform = getattr(device, "platform", device) or jax.default_backend()
    return Target(kind_of(platform), jax.device_count() == 1 or mesh.are_all_axes_manual)


def device() -> Any:
    """Where a call runs whose arrays are not committed to a device."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_on_device(sharding: Any) -> bool:
    if not isinstance(sharding, jax.sharding.Sharding):
        return False
    is_single = getattr(jax.sharding, "is_single_device_sharding", None)  # JAX 0.10 lacks it.
    single = is_single(sharding) if is_single else not isinstance(sharding, jax.NamedSharding)
    return single and sharding.device_set == {device()}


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
    if _known.get() or any(map(internals.is_traced, layout.others)):
        return function(*inputs)
    x64, likely = jax.enable_x64.value, current()

    def for_target(target: Target, *arrays: Any) -> Any:
        with assuming(target), jax.enable_x64(x64), modes.broadcasting():
            return function(*layout.fill(list(arrays)))

    return _bind(for_target, likely, arrays)


def _bind(function: Callable[..., Any], likely: Target, arrays: Any) -> Any:
    jaxpr, shapes = jax.make_jaxpr(functools.partial(function, likely), return_shape=True)(*arrays)
    hidden = all(_MAY_BE_HIDDEN.fullmatch(name) for name, _ in internals.effects(jaxpr))
    call: Any = _tailored if hidden else _as_traced
    outputs = call(*arrays, function=function, likely=likely, jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _as_traced(*arrays: Any, jaxpr: Any, **_: Any) -> Any:
    return internals.evaluate(internals.opened(jaxpr), jaxpr.consts, *arrays)


def _for_platform(platform: str, alone: bool, *, function: Any, likely: Any, jaxpr: Any) -> Any:
    target = Target(kind_of(platform), alone)
    if target == likely:
        return functools.partial(_as_traced, jaxpr=jaxpr)
    return lambda *arrays: jax.tree.leaves(function(target, *arrays))


def _batch(axis: Any, arrays: Any, places: Any, *, function: Any, likely: Any, jaxpr: Any) -> Any:
    if all(place is None for place in places) and not jaxpr.effects:
        outputs = _tailored(*arrays, function=function, likely=likely, jaxpr=jaxpr)
        return outputs, [None] * len(outputs)

    def mapped(target: Target, *arrays: Any) -> Any:
        member = functools.partial(function, target)
        names = {"axis_name": axis.name, "spmd_axis_name": axis.spmd_name}
        return jax.tree.leaves(
            jax.vmap(member, tuple(places), 0, axis_size=axis.size, **names)(*arrays)
        )

    outputs = _bind(mapped, likely, arrays)
    return outputs, [0] * len(outputs)


_tailored: Any = internals.primitive(
    "tailored",
    call=_as_traced,
    types=lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects),
    batch=_batch,
    for_platform=_for_platform,
)
