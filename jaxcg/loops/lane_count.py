"""How many problems of a batch to solve at a time. The CPU's numbers come from measurement."""

import jax

from jaxcg.backend import vectors
from jaxcg.problem import work
from jaxcg.problem.traced import Inputs, Problem

_BYTES_FOR_LANES = 2**28
_ON_ACCELERATOR = 65_536
_ON_CPU = 512
_FOR_SHARED_DATA = 64
# From this many entries on, XLA's CPU backend leaves a reduction to a library that is slow on
# short rows.
_LONG_ARRAY = 4096
_RUNS_LOOPS_AS_ONE_KERNEL = jax.__version_info__ >= (0, 12)


def default(problem: Problem, inputs: Inputs, mapped: Inputs) -> int:
    def in_one(leaf: jax.Array, has_rows: bool) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape[has_rows:], leaf.dtype)

    member = jax.tree.map(in_one, inputs, mapped)
    gradient = problem.evaluate.shapes.gradient
    memory = jax.eval_shape(lambda method, g: method.init(g, "float32"), member.method, gradient)
    unknowns, held = vectors.size(gradient), [leaf.size for leaf in jax.tree.leaves(memory)]
    widest = work.widest(problem.evaluate.jaxpr, mapped.data)

    affordable = max(1, _BYTES_FOR_LANES // (8 * (sum(held) + 8 * unknowns + 4 * widest)))
    if jax.default_backend() != "cpu":
        return min(_ON_ACCELERATOR, affordable)
    pairs = zip(member.data, mapped.data, strict=True)
    if sum(array.size for array, has_rows in pairs if not has_rows) >= _LONG_ARRAY:
        return min(_FOR_SHARED_DATA, affordable)  # One matrix product reads it for all lanes.
    if _RUNS_LOOPS_AS_ONE_KERNEL and widest <= 2 * unknowns:
        return 1  # The solver is most of the work, and alone it skips what it does not need.
    lanes = min(_ON_CPU, (_LONG_ARRAY - 1) // max(widest, unknowns, *held))
    return lanes if lanes >= 4 else 1
