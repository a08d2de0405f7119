"""Compile a program for an H100 that is not there, and read what XLA made of it."""

import importlib.metadata
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

from splithmc_jax._support.compiled import options_at, precise_products

# NVIDIA's figures for the H100 SXM, which has compute capability 9.0.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    **{f"block_dim_limit_{x}": n for x, n in (("x", 2**31 - 1), ("y", 65535), ("z", 65535))},
    **{f"thread_dim_limit_{x}": n for x, n in (("x", 1024), ("y", 1024), ("z", 64))},
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
    **{f"{x}_version": '"13.0.0"' for x in ("driver", "runtime", "compile_time_toolkit")},
    "cub_version": '"3.1.2"',
}
_TARGET = f"""
    gpu_device_info {{ {" ".join(f"{name}: {value}" for name, value in _CARD.items())} }}
    platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
"""
_THUNK = re.compile(r"^( *)\d+: k(\w+)", re.MULTILINE)


class Compiled(NamedTuple):
    hlo: str
    thunks: str  # the steps that the host takes, indented within loops and command buffers

    def steps(self):
        """Each step's kind, and the kinds of those that hold it."""
        holders = []
        for indent, kind in _THUNK.findall(self.thunks):
            holders = [x for x in holders if x[0] < len(indent)]
            yield kind, [name for _, name in holders]
            holders.append((len(indent), kind))

    def waits(self):
        """The loops that the host runs. It waits for the device at each turn.

        A branch outside any loop, such as the one that measures a pilot, costs one wait a call.
        """
        return sum(x == "While" and "CommandBuffer" not in held for x, held in self.steps())

    def products(self):
        """For each product of float32 matrices, whether it keeps all their digits."""
        lines = re.findall(r"= \(?f32\[.*(?: dot\(|__cublas\$(?:gemm|lt)).*", self.hlo)
        return ["highest" in line.lower() for line in lines]


def compiled(call, **options):
    """A call that `programs.watched` saw, with the library's options but for these."""
    topology = topologies.get_topology_desc("H100", "cuda", topology="1x1x1", target_config=_TARGET)
    card = jax.NamedSharding(jax.sharding.Mesh(topology.devices, "card"), jax.P())
    toolkit = importlib.metadata.distribution("nvidia-cuda-nvcc").locate_file("nvidia/cu13")

    def on_card(x):
        weak_type = jax.typeof(x).weak_type
        return jax.ShapeDtypeStruct(
            np.shape(x), jnp.result_type(x), sharding=card, weak_type=weak_type
        )

    def program(*args):
        with precise_products():
            return call.program.__wrapped__(*args, **call.static)

    with tempfile.TemporaryDirectory() as folder:
        options = options_at(1) | options
        options |= {"xla_gpu_cuda_data_dir": str(toolkit), "xla_dump_to": folder}
        lowered = jax.jit(program, out_shardings=card, compiler_options=options).lower(
            *jax.tree.map(on_card, call.args)
        )
        hlo = lowered.compile().as_text()
        # The second file, "..._after_thunk_passes", is written only if the passes changed anything.
        thunks = max(Path(folder).glob("*.thunk_sequence*.txt"), key=lambda path: len(path.name))
        return Compiled(hlo, thunks.read_text())
