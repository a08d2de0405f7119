"""The options with which XLA compiles a program. JAX takes them only for an outermost one."""

import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..varying import is_tracing

# XLA's default list omits WHILE, so the host would wait at every iteration to test a loop's
# condition.
_COMMANDS = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,CONDITIONAL,WHILE"
ON_A_GPU = {
    "xla_gpu_enable_command_buffer": _COMMANDS,
    "xla_gpu_graph_min_graph_size": 2,  # the default is 5, and a whole loop counts as one step
    # This pass has the host compute the offsets of a loop's slices, and so run the whole loop.
    "xla_disable_hlo_passes": "dynamic-slice-annotator",
    "xla_gpu_enable_triton_gemm": False,  # tuning its kernels takes seconds, and cuBLAS is as fast
}
_withdrawn: set[str] = set()  # options that this version of XLA has refused


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def is_outermost() -> bool:
    return not is_tracing() and not jax.config.jax_disable_jit


def _users_flags() -> set[str]:
    """The options that XLA_FLAGS sets. That variable holds flags, or the path of a file of them."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if flags and not flags.startswith("-"):
        flags = Path(flags).read_text()
    return set(re.findall(r"(?:^|\s)--(\w+)", flags))


def options_at(level: int) -> dict[str, Any]:
    """The options for a program that is about to be called, less those that the user has set.

    On a CPU, `level` is how hard LLVM optimises. The sampler's loops run as fast at level 1 as at
    XLA's default. At level 0 they compile in half the time, and run three times slower.
    """
    options: dict[str, Any] = {}
    if is_outermost() and jax.default_backend() == "gpu":
        options = ON_A_GPU
    elif is_outermost() and not on_accelerator():
        is_off = jax.config.read("jax_disable_most_optimizations")
        options = {} if is_off else {"xla_backend_optimization_level": level}
    return {name: options[name] for name in sorted(options.keys() - _users_flags() - _withdrawn)}


def withdraw_unknown(options: dict[str, Any]) -> bool:
    """Stop passing those of these options that XLA refuses, and return whether there were any."""
    for name, value in options.items():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
        except jax.errors.JaxRuntimeError:
            _withdrawn.add(name)
    return not _withdrawn.isdisjoint(options)
