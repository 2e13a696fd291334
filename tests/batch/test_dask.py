import dataclasses
import os
import signal
from concurrent.futures import CancelledError

import distributed
import numpy as np
import pytest

import jaxmpl
from jaxmpl.batch import plan
from jaxmpl.batch.plan import Plan
from jaxmpl.study import DESIGNS, Scenario, run_study
from tests import samples


@pytest.mark.slow
def test_a_seed_gives_the_same_replicates_on_a_cluster(client):
    model = jaxmpl.fit(samples.frame(), "a + b + c")
    np.testing.assert_allclose(
        model.bootstrap(50, seed=3, client=client).coef, model.bootstrap(50, seed=3).coef, atol=1e-9
    )


@pytest.mark.parametrize("method", ["PL", pytest.param("MPL-M", marks=pytest.mark.slow)])
def test_a_study_of_a_users_design_is_the_same_on_a_cluster(client, method):
    scenario = Scenario(dataclasses.replace(DESIGNS["sim1"], name="own", hazard=lambda t: 2 * t, inverse=None), 100)
    found, expected = (run_study(scenario, [method], 20, client=where).table for where in (client, None))
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-7)


@pytest.mark.slow
def test_results_are_complete_and_the_same_when_a_worker_is_killed_mid_run(client):
    sets, killed = [samples.simple(seed) for seed in range(400)], []
    processes = client.run(os.getpid)

    def kill_a_busy_worker(progress):
        busy = [address for address, tasks in client.processing().items() if tasks]
        if busy and not killed:
            os.kill(processes[busy[0]], signal.SIGKILL)
            killed.append((processes[busy[0]], progress.done))

    found, expected = jaxmpl.solve_many(sets, client=client, progress=kill_a_busy_worker), jaxmpl.solve_many(sets)
    assert killed[0][1] < len(sets) and killed[0][0] not in client.run(os.getpid).values()
    assert found.params.beta.dtype == np.float64 and found.converged.all()
    np.testing.assert_allclose(found.params.beta, expected.params.beta, atol=1e-9)
    np.testing.assert_allclose(found.covariance, expected.covariance, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
def test_groups_and_folds_are_the_same_on_a_cluster(client):
    frame = samples.frame(n=300).assign(site=np.arange(300) % 3)
    for run in (
        lambda **where: jaxmpl.fit_many(frame, "a + b", "site", **where).summary()[["coef", "se"]],
        lambda **where: jaxmpl.cross_validate(frame, "a + b", **where),
    ):
        np.testing.assert_allclose(run(client=client), run(), rtol=1e-8)


def test_a_cancelled_task_says_what_was_finished(client):
    done = []

    def cancel_the_rest(progress):
        done.append(progress.done)
        client.cancel([distributed.Future(key, client) for key in list(client.futures)], force=True)

    with pytest.raises(CancelledError, match="Dask cancelled a task") as caught:
        jaxmpl.solve_many(list(map(samples.simple, range(600))), client=client, progress=cancel_the_rest)
    assert f"{done[-1]} of 600 fits had finished" in str(caught.value)


def test_each_worker_chooses_its_schedule_by_its_own_device(client):
    """There is no GPU here, so one of the workers is made to say that it has one."""

    def pretend(on_cpu):
        plan.is_on_cpu = lambda: on_cpu

    def lanes():
        shape = Plan(client=client).shape(128, 16, 8, 2000)
        return [client.run(shape.lanes_here)[worker] for worker in workers]

    # An earlier test kills a worker, which may not be back yet.
    client.wait_for_workers(2, timeout=120)
    workers = list(client.nthreads())
    assert lanes() == [None, None]
    client.run(pretend, False, workers=workers[:1])
    try:
        assert lanes()[0] > 8 and lanes()[1] is None
        assert Plan("map", client=client).shape(128, 16, 8, 2000).lanes is None
    finally:
        client.run(pretend, True, workers=workers[:1])
