"""Where work and arrays go on a machine with a GPU, and how a batch is cut for one. The GPU is pretended."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmpl
from jaxmpl.batch.chunks import fit_items
from jaxmpl.batch.many import FitEach
from jaxmpl.batch.plan import Plan
from jaxmpl.engine.options import checked_options
from tests import samples


@dataclass(frozen=True)
class Card:
    """What jaxmpl reads of a `jax.Device`."""

    limit: float
    in_use: float = 0
    platform: str = "gpu"

    def memory_stats(self):
        return {"bytes_limit": int(self.limit), "bytes_in_use": int(self.in_use)}


def test_ten_thousand_fits_are_one_chunk_on_a_large_card_and_its_lanes_are_refilled():
    shape = Plan(devices=[Card(63e9)]).shape(512, 22, 8, 10_000)
    assert shape.size >= 10_000 > 4 * shape.lanes


@given(st.floats(1e8, 2e11), st.floats(0, 0.9), st.integers(1, 4))
def test_the_budget_is_a_quarter_to_a_half_of_what_is_free(limit, used, cards):
    fullest = Card(limit, used * limit)
    free = cards * (1 - used) * limit
    assert free / 4.01 < Plan(devices=[fullest] + [Card(limit)] * (cards - 1)).budget <= free / 1.99


def test_a_given_budget_and_that_of_a_cpu_ignore_the_card():
    assert Plan(memory=3e6, devices=[Card(63e9)]).budget == 3e6
    assert Plan().budget == 2**30


@given(st.integers(1, 40_000))
def test_a_small_batch_does_not_pay_for_the_empty_places_of_a_large_chunk(fits):
    shape = Plan(devices=[Card(63e9)]).shape(512, 22, 8, fits)
    assert shape.size < max(2 * fits, 9)
    assert shape.size % shape.lanes == 0


def test_lanes_that_cannot_be_refilled_move_no_fits_and_give_the_same_results():
    sets = [samples.simple(seed, n=128) for seed in range(8)]
    items = jax.tree.map(lambda *leaves: np.stack(leaves), *sets)
    job = FitEach(checked_options("mspline", 5, 3, "reml", None, "bayesian"))

    def scatters(lanes):
        return str(jax.make_jaxpr(lambda items: fit_items(job, items, np.ones(8, bool), lanes))(items)).count(
            "scatter["
        )

    assert scatters(4) - scatters(8) >= 10
    together = jaxmpl.solve_many(sets[:7], knots=5, smoothing="reml", schedule="vmap", chunk_size=8)
    alone = [jaxmpl.solve(data, knots=5, smoothing="reml").params.beta for data in sets[:7]]
    np.testing.assert_allclose(together.params.beta, alone, atol=1e-9)


@pytest.mark.slow
def test_small_work_goes_to_the_cpu_and_arrays_stay_on_the_gpu(request, model):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "JAXMPL_COMPILE": "auto"}
    environment["JAXMPL_CACHE_DIR"] = ""
    command = [sys.executable, "-m", "tests.gpu.pretended"]
    result = subprocess.run(command, cwd=request.config.rootpath, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    seen = json.loads(result.stdout)

    assert seen["small_analysis"]["compiled"] == 0
    assert {chunk["on_gpu"] for chunk in seen["small_analysis"]["chunks"]} == {False}
    assert seen["fit_on_the_named_device"]["compiled"] > 0
    for work in ("small_analysis", "fit_on_the_named_device"):
        np.testing.assert_allclose(seen[work]["beta"], model.coef, atol=1e-9)

    batches = {"stacked_on_the_device": (128, True), "listed_on_the_device": (120, True)}
    for work, (rows, is_resident) in (batches | {"listed_on_the_host": (120, False)}).items():
        assert seen[work]["chunks"] == [{"on_gpu": True, "resident": is_resident}]
        assert seen[work]["repacked"] == (0 if is_resident else 5)
        alone = [jaxmpl.solve(samples.simple(seed, rows)).params.beta for seed in range(5)]
        np.testing.assert_allclose(seen[work]["beta"], alone, atol=1e-9)
