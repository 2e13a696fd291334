import gc
import logging
import os
import tempfile
from pathlib import Path

# Before NumPy and JAX load. Tests run on every core, so further threads only get in the way.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ[name] = "1"
# The workers, and the processes that tests start, share what they compile during this run, and nothing else.
if "PYTEST_XDIST_WORKER" not in os.environ:
    CACHE = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ |= {"JAXMPL_CACHE_DIR": CACHE.name, "JAXMPL_CACHE_MB": "2000"}

import jax  # noqa: E402
import matplotlib  # noqa: E402
import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

import jaxmpl  # noqa: E402
from jaxmpl.running import padding  # noqa: E402
from jaxmpl.runtime import tiers  # noqa: E402
from jaxmpl.runtime.compiling import FAST_TO_RUN, FAST_TO_SCATTER, executables  # noqa: E402
from tests import samples  # noqa: E402

# Kernels that are not split among cores, from the older emitters, compile faster.
# XLA aborts on a flag that it does not know, and later releases drop these.
if jax.__version_info__ < (0, 11) and "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] += " --xla_disable_hlo_passes=cpu-parallel-task-assigner"
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
# Tracing makes millions of objects that live on, which frequent collections would scan again and again.
gc.set_threshold(200_000, 50, 1000)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def compile_quickly(quickly):
    if quickly != jax.config.values["jax_disable_most_optimizations"]:
        executables.clear()
    jax.config.update("jax_disable_most_optimizations", quickly)
    # Left to itself, which way a fit runs would depend on the tests before.
    os.environ["JAXMPL_COMPILE"] = "never" if quickly else "always"
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(quickly))
    FAST_TO_RUN["xla_cpu_use_fusion_emitters"] = FAST_TO_SCATTER["xla_cpu_use_fusion_emitters"] = not quickly


compile_quickly(True)


@pytest.fixture(autouse=True)
def optimized(request):
    """Compiling is most of the suite's time. Tests marked `optimized` get, for every call, the code that users get."""
    compile_quickly(request.node.get_closest_marker("optimized") is None)
    yield
    compile_quickly(True)


@pytest.fixture(autouse=True)
def fallbacks():
    """The calls that NumPy could not run. A test that expects some must take them out of this list."""
    reasons = []
    handler = logging.Handler()
    handler.emit = lambda record: reasons.append(handler.format(record))
    logger = logging.getLogger("jaxmpl")
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    yield reasons
    logger.removeHandler(handler)
    assert reasons == []


@pytest.fixture(autouse=True)
def same_programs():
    """Which program a fit gets must not depend on the tests before."""
    padding.waste.clear()


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program maps hundreds of pages, and Linux lets a process have some 65,000 maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        executables.clear()
        gc.collect()


@pytest.fixture(scope="session")
def reference_dir():
    folder = os.environ.get("JAXMPL_REFERENCE_DIR")
    if not folder:
        pytest.skip("JAXMPL_REFERENCE_DIR is not set, so the reference data and results are not available")
    return Path(folder)


@pytest.fixture
def compilations():
    """A list that grows by one with every program that XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def new_programs(compilations, monkeypatch):
    """Like `compilations`, but it also grows with every program that is made for NumPy, or read from disk for it."""
    build = tiers._read_or_translate

    def counted(call):
        compilations.append(call.function.__name__)
        return build(call)

    monkeypatch.setattr(tiers, "_read_or_translate", counted)
    return compilations


@pytest.fixture(scope="module")
def client():
    """Two Dask worker processes on loopback."""
    from distributed import Client, LocalCluster

    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="session")
def model():
    return jaxmpl.fit(samples.frame(), "a + b + c")


@pytest.fixture(scope="session")
def rich_model():
    return jaxmpl.fit(samples.rich_frame(), "a + b + c", **samples.ROLES)
