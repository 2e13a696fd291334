import dataclasses
import os
import signal

import numpy as np
import pytest

import jaxmpl
from jaxmpl.study import DESIGNS, Scenario, run_study
from tests import samples


@pytest.mark.exhaustive
def test_a_seed_gives_the_same_replicates_on_a_cluster(client):
    model = jaxmpl.fit(samples.frame(), "a + b + c")
    np.testing.assert_allclose(
        model.bootstrap(50, seed=3, client=client).coef, model.bootstrap(50, seed=3).coef, atol=1e-9
    )


@pytest.mark.parametrize("method", ["PL", pytest.param("MPL-M", marks=pytest.mark.exhaustive)])
def test_a_study_of_a_users_design_is_the_same_on_a_cluster(client, method):
    scenario = Scenario(dataclasses.replace(DESIGNS["sim1"], name="own", hazard=lambda t: 2 * t, inverse=None), 100)
    found, expected = (run_study(scenario, [method], 20, client=where).table for where in (client, None))
    np.testing.assert_allclose(found.value, expected.value, rtol=1e-7)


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
