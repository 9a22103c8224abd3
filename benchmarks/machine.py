"""What a benchmark ran on."""

import os
import platform

import jax


def describe() -> str:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (
        f"Python {platform.python_version()}, JAX {jax.__version__}, "
        f"{jax.devices()[0].device_kind} ({platform.machine()}), host cores: {cores}"
    )
