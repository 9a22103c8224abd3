"""All that is used of JAX beyond its stable interface."""

import copyreg
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax.experimental import layout, serialize_executable
from jax.extend import backend, core
from jax.interpreters import ad, batching, mlir

new_variable: Any = core.Var  # Makes a variable of a given type.
serialize = serialize_executable.serialize
deserialize: Any = serialize_executable.deserialize_and_load

# JAX 0.12.1 pickles this singleton by value. A loaded program's results would then have types that
# are equal to no other, and could not be differentiated.
copyreg.pickle(type(layout.Layout.AUTO), lambda _: (getattr, (layout.Layout, "AUTO")))


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def tracing() -> bool:
    """Whether a transformation such as `jit` may be under way, so that values are not concrete."""
    now = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now != core.get_opaque_trace_state()


def clear_with_jax(cache: Any) -> None:
    """Let `jax.clear_caches` empty this `functools.lru_cache`."""
    backend.register_backend_cache(cache, "jaxcg")


class Traced(NamedTuple):
    jaxpr: Any  # Without the values of its constants, which may be tracers and must not be kept.
    consts: list[Any]
    shapes: Any


def trace(function: Callable[..., Any], *inputs: Any) -> Traced:
    """Trace the function afresh, bypassing JAX's cache of functions that it has seen."""
    closed, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*inputs)
    jaxpr = opened(closed)
    if jaxpr is closed:
        jaxpr = jaxpr.replace(consts=[0.0] * len(closed.consts))
    return Traced(jaxpr, list(closed.consts), shapes)


def evaluate(jaxpr: Any, consts: Sequence[Any], *inputs: Any) -> list[Any]:
    return jax.core.eval_jaxpr(jaxpr, consts, *inputs)


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def opened(jaxpr: Any) -> Any:
    """Before JAX 0.12, a jaxpr with constants is a wrapper around one without."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def with_equations(jaxpr: Any, equations: list[Any]) -> Any:
    changed = opened(jaxpr).replace(eqns=equations)
    return changed if opened(jaxpr) is jaxpr else jaxpr.replace(jaxpr=changed)


def rebuilt(jaxpr: Any, inputs: list[Any], equations: list[Any], outputs: list[Any]) -> Any:
    """A jaxpr without constants, from parts of this one."""
    names = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, names)


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    return core.jaxprs_in_params(equation.params)


def effects(jaxpr: Any) -> Iterator[tuple[str, Any]]:
    """The effects of a jaxpr, each with the name of its class, which JAX does not export."""
    return ((type(effect).__name__, effect) for effect in jaxpr.effects)


def compile_options() -> bytes:
    """XLA's settings, with the flags that it read when it started."""
    return backend.get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()


def has_cpu() -> bool:
    return "cpu" in backend.backends()


def self_adjoint(name: str, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """An elementwise operation that JAX takes for linear, and applies to cotangents too."""
    made: Any = core.Primitive(name)
    made.def_impl(function)
    made.def_abstract_eval(lambda like: like)
    ad.deflinear2(made, lambda cotangent, _: [made.bind(cotangent)])
    batching.defvectorized(made)
    mlir.register_lowering(made, mlir.lower_fun(function, multiple_results=False))
    return made.bind


def primitive(
    name: str,
    *,
    call: Callable[..., Any],
    types: Callable[..., Any],
    batch: Callable[..., Any],
    for_platform: Callable[..., Callable[..., Any]],
) -> Callable[..., Any]:
    """A new operation with several results, which is `call` but for batching and lowering.

    `for_platform(platform, alone, **params)` gives the function to lower in its place.
    """

    def differentiate(arrays: Any, tangents: Any, **params: Any) -> Any:
        filled = tuple(map(ad.instantiate_zeros, tangents))
        return jax.jvp(lambda *arrays: call(*arrays, **params), tuple(arrays), filled)

    def lowering(platform: str) -> Callable[..., Any]:
        def lower(context: Any, *arrays: Any, **params: Any) -> Any:
            axes = context.module_context.axis_context
            mesh = getattr(axes, "mesh", None)
            alone = set(mesh.axis_names) <= axes.manual_axes if mesh else axes.num_devices == 1
            return mlir.lower_fun(for_platform(platform, alone, **params))(context, *arrays)

        return lower

    made: Any = core.Primitive(name)
    made.multiple_results = True
    # High-level operations need not be expanded early, since `lower_fun` expands those inside.
    made.is_high = lambda *_, **__: False
    made.def_impl(call)
    made.def_effectful_abstract_eval(types)
    batching.fancy_primitive_batchers[made] = batch
    ad.primitive_jvps[made] = differentiate
    mlir.register_lowering(made, lowering("gpu"))
    for platform in ("cpu", "tpu"):
        mlir.register_lowering(made, lowering(platform), platform)
    return made.bind
