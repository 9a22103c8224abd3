"""A function of the solver's, compiled ahead of its first call or else loaded from disk."""

import contextlib
import functools
import pickle
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from jaxcg.backend import internals, modes, target
from jaxcg.programs import folder, keys

# JAX 0.10 still has XLA's older code generator, which takes half as long.
_CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_UNOPTIMIZED = {"xla_backend_optimization_level": 0}  # This saves a third of the compile time.


class Types(NamedTuple):
    """The shapes and dtypes of a pytree of arrays, in a form that can be hashed and pickled."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], Any], ...]

    @classmethod
    def of(cls, tree: Any) -> "Types":
        leaves, structure = jax.tree.flatten(tree)
        canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        return cls(structure, tuple((leaf.shape, canonical(leaf.dtype)) for leaf in leaves))

    def shapes(self) -> Any:
        leaves = [jax.ShapeDtypeStruct(*each) for each in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


class Context(NamedTuple):
    """What a program depends on, besides its function and its arguments."""

    kind: str
    settings: tuple[Any, ...]
    device: Any

    @classmethod
    def now(cls) -> "Context":
        return cls(target.current().kind, keys.settings(), target.device())


class Source(NamedTuple):
    function: Callable[..., Any]
    arguments: Types
    donated: tuple[int, ...]
    optimized: bool


class Program:
    """A function that compiles or loads in the background.

    The `shapes` of its results are known at once, while a call may wait for XLA.

    JAX's settings are thread-local, so it is traced in the caller's thread. XLA works in another.
    """

    def __init__(self, source: Source, context: Context) -> None:
        self._source, self._context = source, context
        kind, settings, device = context
        stored = device.platform == kind == "cpu"
        self._folder = folder.location() if stored else None
        self._key = self._folder and keys.of(source, settings, device.id)
        self._compiled: Any = None
        if not self._begin_loading():
            self._begin_compiling()

    def __call__(self, *args: Any) -> Any:
        if self._compiled is None:
            if self._work.exception() is not None:  # If compiling failed, it will fail again.
                self._begin_compiling()
            self._compiled = self._work.result()
        return self._compiled(*args)

    def _begin_loading(self) -> bool:
        entry = self._folder and self._key and folder.read(self._folder, self._key)
        if not entry:
            return False
        try:
            serialized, results = pickle.loads(entry)
        except Exception:
            return False
        load, device = internals.deserialize, self._context.device
        self.shapes = results.shapes()
        self._work = in_background(lambda: load(*serialized, device.client, [device]))
        return True

    def _begin_compiling(self) -> None:
        function, arguments, donated, _ = self._source
        storing = bool(self._folder and self._key and folder.made(self._folder))
        # A program that comes from JAX's own cache is serialized without its machine code. Under a
        # new name, it is never found there.
        named: Any = functools.partial(function)
        named.__name__ = f"jaxcg{function.__name__}_{secrets.token_hex(8 * storing)}"
        jitted = jax.jit(named, donate_argnums=donated, keep_unused=True)
        with target.assuming(target.Target(self._context.kind, alone=True)), modes.broadcasting():
            lowered = jitted.lower(*arguments.shapes())
        self.shapes = lowered.out_info
        self._work = in_background(lambda: self._compile(lowered, storing))

    def _compile(self, lowered: Any, storing: bool) -> Any:
        options = _CPU_OPTIONS | ({} if self._source.optimized else _UNOPTIMIZED)
        compiled = lowered.compile(options if self._context.device.platform == "cpu" else None)
        if storing and self._folder and self._key:
            with contextlib.suppress(Exception):
                entry = internals.serialize(compiled), Types.of(self.shapes)
                folder.write(self._folder, self._key, pickle.dumps(entry))
        return compiled


# Each program maps about a hundred regions of memory, and Linux allows a process 65,530.
_kept = functools.lru_cache(maxsize=128)(Program)
internals.clear_with_jax(_kept)
_tracing = threading.RLock()


def program(source: Source, context: Context) -> Program:
    """The one program for these, however many threads ask for it at once."""
    with _tracing:
        return _kept(source, context)


def in_background(work: Callable[[], Any], daemon: bool = False) -> Future:
    future: Future = Future()
    x64 = jax.enable_x64.value

    def run() -> None:
        try:
            with jax.enable_x64(x64):
                future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    try:
        threading.Thread(target=run, name="jaxcg compiler", daemon=daemon).start()
    except RuntimeError:  # No thread can be started, as during the interpreter's exit.
        run()
    return future
