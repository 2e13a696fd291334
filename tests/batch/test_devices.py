import os
import subprocess
import sys

import numpy as np
import pytest

import jaxmpl
from jaxmpl.batch.plan import Plan
from jaxmpl.batch.runner import executor_for
from tests import samples

SCRIPT = """
import sys, jax, numpy as np, jaxmpl
from jaxmpl.batch import chunks
from tests import samples

jax.config.update("jax_enable_x64", True)
spread, run = [], chunks.run_on_devices

def watched(*arguments):
    results, work = run(*arguments)
    spread.append((len(results.status.sharding.device_set), bool((work.needed > 0).all())))
    return results, work

chunks.run_on_devices = watched
if sys.argv[1] == "bootstrap":
    model = jaxmpl.fit(samples.frame(), "a + b + c")
    np.save(sys.argv[2], model.bootstrap(10, seed=1).coef)
else:
    np.save(sys.argv[2], jaxmpl.solve_many(map(samples.simple, range(10)), schedule=sys.argv[1]).params.beta)
print(spread)
"""


@pytest.mark.parametrize(
    "work", ["vmap", *(pytest.param(name, marks=pytest.mark.slow) for name in ("map", "bootstrap"))]
)
def test_a_batch_is_sharded_over_forced_host_devices_with_the_same_results(request, tmp_path, work):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=3"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", SCRIPT, work, tmp_path / "beta.npy"]
    result = subprocess.run(command, cwd=request.config.rootpath, env=environment, capture_output=True, text=True)
    assert result.stdout.strip() == str([(3, True)]), result.stderr
    if work == "bootstrap":
        expected = jaxmpl.fit(samples.frame(), "a + b + c").bootstrap(10, seed=1).coef
    else:
        expected = [jaxmpl.solve(samples.simple(seed)).params.beta for seed in range(10)]
    np.testing.assert_allclose(np.load(tmp_path / "beta.npy"), expected, atol=1e-9)


@pytest.mark.skipif(sys.platform != "linux", reason="Control groups are Linux's")
@pytest.mark.parametrize(("quota", "threads"), [("100000 100000", 1), ("250000 100000", 3), ("max 100000", 64)])
def test_threads_follow_a_containers_quota(monkeypatch, tmp_path, quota, threads):
    (tmp_path / "cpu.max").write_text(quota)
    moved, exists, opened = {"/sys/fs/cgroup/cpu.max": tmp_path / "cpu.max"}, os.path.exists, open
    monkeypatch.setattr("os.path.exists", lambda path: exists(moved.get(path, path)))
    monkeypatch.setattr("builtins.open", lambda path, *rest, **named: opened(moved.get(path, path), *rest, **named))
    monkeypatch.setattr("os.cpu_count", lambda: 64)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    assert executor_for(Plan())._max_workers == threads
