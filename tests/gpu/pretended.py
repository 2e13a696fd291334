"""Run with two forced host devices. The first is made to pass for a GPU, and what reaches each is printed as JSON."""

import json

import jax
import numpy as np

import jaxmpl
from jaxmpl.batch import chunks, packing
from jaxmpl.runtime import devices
from tests import samples

jax.config.update("jax_enable_x64", True)
GPU, CPU = jax.devices()
devices.is_accelerator = lambda device: device == GPU
devices.host = lambda: CPU
devices.default_devices = lambda: [jax.default_device.value or GPU]

seen = {"compiled": [], "chunks": [], "arrived_resident": [], "repacked": 0}


def count_compilation(event, *_, fun_name=None, **__):
    if event.endswith("backend_compile_duration"):
        seen["compiled"].append(fun_name)


def is_resident(items):
    return all(map(devices.is_on_accelerator, jax.tree.leaves(items)))


def watch_arrival(chunk, targets, run=chunks.run_on_devices):
    """Note where a chunk's items are before they are sent to the device that runs them."""
    items = chunk.items(chunk.positions, chunk.shape.size) if callable(chunk.items) else chunk.items
    seen["arrived_resident"].append(is_resident(items))
    return run(chunk._replace(items=items), targets)


def watch_chunk(chunk, items, real, run=chunks._run_on_one_device):
    seen["chunks"].append({"on_gpu": devices.default_devices() == [GPU], "resident": is_resident(items)})
    return run(chunk, items, real)


def watch_repacking(*args, write=packing._Bin._write):
    seen["repacked"] += 1
    return write(*args)


def watched(work):
    seen.update(compiled=[], chunks=[], arrived_resident=[], repacked=0)
    return {"beta": np.asarray(work()).tolist(), **seen}


def small_analysis():
    model = jaxmpl.fit(samples.frame(), "a + b + c")
    model.cov("sandwich")
    model.bootstrap(16, seed=0)
    return model.coef


def fit_on_the_named_device():
    with jax.default_device(GPU):
        return jaxmpl.fit(samples.frame(), "a + b + c").coef


def stacked_on_the_device():
    sets = [samples.simple(seed, n=128) for seed in range(5)]
    left, right, x = (jax.device_put(np.stack([getattr(data, name) for data in sets]), GPU) for name in FIELDS)
    return jaxmpl.solve_many(jaxmpl.Observations(left, right, x)).params.beta


def listed_on_the_device():
    return jaxmpl.solve_many([jax.device_put(samples.simple(seed), GPU) for seed in range(5)]).params.beta


def listed_on_the_host():
    return jaxmpl.solve_many([samples.simple(seed) for seed in range(5)]).params.beta


def stacked_on_the_host(**options):
    sets = [samples.simple(seed) for seed in range(5)]
    return jaxmpl.solve_many(jax.tree.map(lambda *leaves: np.stack(leaves), *sets), **options).params.beta


def stacked_beyond_the_budget():
    return stacked_on_the_host(memory=1e5)


FIELDS = ("left", "right", "x")
WORK = [
    small_analysis,
    fit_on_the_named_device,
    stacked_on_the_device,
    listed_on_the_device,
    listed_on_the_host,
    stacked_on_the_host,
    stacked_beyond_the_budget,
]

if __name__ == "__main__":
    jax.monitoring.register_event_duration_secs_listener(count_compilation)
    chunks.run_on_devices = watch_arrival
    chunks._run_on_one_device = watch_chunk
    packing._Bin._write = watch_repacking
    print(json.dumps({work.__name__: watched(work) for work in WORK}))
