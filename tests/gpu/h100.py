"""XLA's own compiler for an NVIDIA H100, with no card, and a count of the work in what it makes."""

import functools
import importlib.util
import math
import re
from typing import NamedTuple

import jax
from jax.experimental import topologies

from jaxmpl.runtime.calls import split

# NVIDIA's published figures for the card, under the names that XLA gives them.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@functools.cache
def _placement():
    figures = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    description = f"""
        platform_name: "CUDA"
        device_description_str: "NVIDIA H100 80GB HBM3"
        dnn_version_info {{ major: 9 minor: 8 }}
        gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }}
    """
    topology = topologies.get_topology_desc("", "cuda", target_config=description, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def lowered(function, *args, fits=None):
    """`function` of these arguments, whose arrays are on the card. With `fits`, each has a first axis so long."""
    arrays, arguments = split(args)
    leading = () if fits is None else (fits,)

    def on_card(array):
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        return jax.ShapeDtypeStruct(leading + array.shape, dtype, sharding=_placement())

    def on_arrays(arrays):
        return split(function(*arguments.filled(arrays)))[0]

    return jax.jit(on_arrays).lower(list(map(on_card, arrays)))


def compiled(program):
    """The optimized text of a lowered program. Tuning is off, as it would time kernels on the card."""
    (toolkit,) = importlib.util.find_spec("nvidia.cuda_nvcc").submodule_search_locations
    return program.compile({"xla_gpu_cuda_data_dir": toolkit, "xla_gpu_autotune_level": 0}).as_text()


class Work(NamedTuple):
    """Kernels started, and an estimate of the bytes that they read and write."""

    kernels: int
    traffic: int


class _Operation(NamedTuple):
    kind: str
    size: int
    operands: list
    attributes: str


_BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def work_of_a_pass(text):
    """That of one turn of the solver's loop, which is the busiest loop of the program's top level."""
    computations = _computations(text)
    loops = [operation for operation in computations["ENTRY"].values() if operation.kind == "while"]
    return max((_work(computations, _callee(loop)) for loop in loops), key=lambda work: work.traffic)


def _computations(text):
    computations = {}
    for is_entry, name, body in re.findall(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL):
        lines = re.findall(r"%(\S+) = (.+?) ([a-z][\w-]*)\(([^)]*)\)(.*)", body)
        computations["ENTRY" if is_entry else name] = {
            label: _Operation(kind, _bytes(shape), re.findall(r"%([\w.-]+)", operands), attributes)
            for label, shape, kind, operands, attributes in lines
        }
    return computations


def _bytes(shape):
    total = 0
    for bits, axes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape):
        total += int(bits or 8) // 8 * math.prod(map(int, filter(None, axes.split(","))))
    return total


def _callee(operation):
    found = re.search(r"(?:body|calls|to_apply)=%([\w.-]+)", operation.attributes)
    return found and found[1]


def _work(computations, name):
    """An inner loop whose length depends on the data counts once."""
    kernels = traffic = 0
    for operation in computations[name].values():
        if operation.kind in ("while", "call"):
            length = re.search(r'"known_trip_count":\{"n":"(\d+)"', operation.attributes)
            turns = int(length[1]) if length else 1
            inner = _work(computations, _callee(operation))
            kernels += turns * inner.kernels
            traffic += turns * inner.traffic
        elif operation.kind not in _BOOKKEEPING and not operation.kind.endswith("-done"):
            kernels += 1
            traffic += _traffic(operation, computations[name], computations)
    return Work(kernels, traffic)


def _traffic(kernel, neighbours, computations):
    """A kernel that picks reads no more than it writes, and one that updates in place skips its largest operand."""
    parts = computations[_callee(kernel)].values() if kernel.kind == "fusion" else ()
    kinds = {part.kind for part in parts}
    reads = sorted(neighbours[operand].size for operand in kernel.operands)
    if kinds & {"gather", "dynamic-slice"} and "reduce" not in kinds:
        reads = [min(size, kernel.size) for size in reads]
    if kinds & {"scatter", "dynamic-update-slice"} and len(reads) > 1:
        return sum(reads[:-1]) + reads[-2]
    return sum(reads) + kernel.size
