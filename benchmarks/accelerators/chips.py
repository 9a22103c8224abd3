"""Devices that are only described, and compiling for them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

from benchmarks.accelerators import offline

# A GpuTargetConfigProto.
_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  thread_dim_limit_x: 1024
  thread_dim_limit_y: 1024
  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  l2_cache_size: 41943040
  device_memory_size: 85000000000
  memory_bandwidth: 2039000000000
}
"""


@functools.cache
def mesh(chip: str, count: int) -> jax.sharding.Mesh:
    if not offline.cut_off():
        raise RuntimeError("Call offline.ensure first.")
    if chip == "v5e":
        topology = topologies.get_topology_desc("v5e:2x2", "tpu")
    else:
        topology = topologies.get_topology_desc("", "cuda", target_config=_A100, topology="1x1x4")
    return jax.sharding.Mesh(topology.devices[:count], ("devices",))


def compiled(function: Callable[..., Any], inputs: Any, chip: str, count: int = 1) -> Any:
    """For inputs of these shapes. With several devices, their first axes are split."""
    split = jax.NamedSharding(mesh(chip, count), jax.P("devices") if count > 1 else jax.P())
    return (
        jax.jit(function).lower(*jax.tree.map(lambda a: a.update(sharding=split), inputs)).compile()
    )
