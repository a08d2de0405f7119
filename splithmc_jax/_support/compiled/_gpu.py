"""The options with which XLA compiles a program for a GPU."""

import functools
import os
from typing import Any

import jax
import numpy as np

from ._levels import is_outermost

# XLA's default list omits WHILE, so the host would wait at every iteration to test a loop's
# condition.
_COMMANDS = "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,CONDITIONAL,WHILE"
OPTIONS = {
    "xla_gpu_enable_command_buffer": _COMMANDS,
    "xla_gpu_graph_min_graph_size": 2,  # the default is 5, and a whole loop counts as one step
    # This pass has the host compute the offsets of a loop's slices, and so run the whole loop.
    "xla_disable_hlo_passes": "dynamic-slice-annotator",
    # Autotuning takes seconds, and picks kernels by timing, so two processes may round differently.
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,  # untuned, its large products are slower than cuBLAS's
}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    """Whether this version of XLA accepts the option. Options change between versions."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.float32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def gpu_options() -> dict[str, Any]:
    """The `OPTIONS` that XLA knows and the user has not set in XLA_FLAGS, if this is a GPU."""
    if jax.default_backend() != "gpu" or not is_outermost():
        return {}
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in OPTIONS.items() if name not in flags and _is_known(name, x)}
