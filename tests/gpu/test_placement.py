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
from jaxmpl.batch.chunks import fit_items, paced
from jaxmpl.batch.many import FitEach
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.stacked import solve_stacked
from jaxmpl.engine.options import checked_options
from jaxmpl.runtime import devices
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

    assert seen["small_analysis"]["compiled"] == []
    assert {chunk["on_gpu"] for chunk in seen["small_analysis"]["chunks"]} == {False}
    assert seen["fit_on_the_named_device"]["compiled"]
    for work in ("small_analysis", "fit_on_the_named_device"):
        np.testing.assert_allclose(seen[work]["beta"], model.coef, atol=1e-9)

    batches = {
        "stacked_on_the_device": (128, True, 1),
        "listed_on_the_device": (120, True, 1),
        "listed_on_the_host": (120, False, 1),
        "stacked_on_the_host": (120, True, 1),
        "stacked_beyond_the_budget": (120, False, 5),
    }
    for work, (rows, is_resident, n_chunks) in batches.items():
        assert seen[work]["arrived_resident"] == [is_resident] * n_chunks
        assert seen[work]["chunks"] == [{"on_gpu": True, "resident": True}] * n_chunks
        assert seen[work]["repacked"] == (0 if is_resident else 5)
        alone = [jaxmpl.solve(samples.simple(seed, rows)).params.beta for seed in range(5)]
        np.testing.assert_allclose(seen[work]["beta"], alone, atol=1e-9)

    # However the same data come, one program fits them.
    ways = ("listed_on_the_device", "listed_on_the_host", "stacked_on_the_host")
    assert [seen[way]["compiled"].count("jit(fit_items)") for way in ways] == [1, 0, 0]


@pytest.mark.parametrize(("replicates", "on_gpu"), [(100, False), (2000, False), (200_000, True)])
def test_refits_go_to_a_gpu_only_if_they_repay_its_compiler(replicates, on_gpu, monkeypatch):
    card = Card(63e9)
    monkeypatch.setenv("JAXMPL_COMPILE", "auto")
    monkeypatch.setattr(devices, "default_devices", lambda: [card])
    effort = replicates * 0.1
    plan, _ = paced(Plan(), effort)
    assert plan.on_cpu != on_gpu
    named, _ = paced(Plan(devices=[card]), effort)
    assert named.targets == (card,)


@pytest.mark.slow
def test_a_batch_that_is_cut_on_the_device_gives_each_data_set_its_own_fit():
    """The counts give the data sets two numbers of knots, and each number takes two chunks."""
    sets = [samples.rich(seed, n=100) for seed in range(6)]
    sets = [samples.changed(data, weights=np.full(100, 1.0 + 9 * (seed % 2))) for seed, data in enumerate(sets)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *sets)
    options = checked_options("mspline", None, 3, "reml", None, "bayesian")
    together = solve_stacked(batch, options, Plan(chunk_size=2), FitEach)

    alone = [jaxmpl.solve(data, smoothing="reml") for data in sets]
    assert len({solution.params.theta.shape for solution in alone}) == 2
    np.testing.assert_allclose(together.params.beta, [solution.params.beta for solution in alone], atol=1e-8)
    np.testing.assert_allclose(together.se, [solution.se for solution in alone], atol=1e-8)
    for theta, solution in zip(together.params.theta, alone, strict=True):
        own = solution.params.theta.shape[-1]
        np.testing.assert_allclose(theta[:, :own], solution.params.theta, atol=1e-7)
        assert not theta[:, own:].any()
