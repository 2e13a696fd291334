"""When a call runs in NumPy, and when it is compiled."""

import gc
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmpl
from jaxmpl.runtime import cache, tiers
from jaxmpl.runtime.compiling import Compiled
from jaxmpl.runtime.interpreter import blocks, translation
from jaxmpl.runtime.tiers import Tiered
from tests import samples

VALUES = np.array([1.0, 8.0, 27.0])
TRACES = []


@pytest.fixture(autouse=True)
def folder(optimized, tmp_path, monkeypatch):
    """The default mode, with an empty cache."""
    monkeypatch.delenv("JAXMPL_COMPILE")
    monkeypatch.setenv("JAXMPL_CACHE_DIR", str(tmp_path / "kept"))
    tiers.forget_programs()
    TRACES.clear()
    return tmp_path / "kept"


def added(values, count):
    TRACES.append(count)
    return lax.fori_loop(0, count, lambda _, total: total + 1, values)


def way(function, count=1, **how):
    """Checks the answer, and says from its type what gave it."""
    result = function(VALUES, np.int32(count), **how)
    assert result.tolist() == (VALUES + count).tolist()
    return "numpy" if isinstance(result, np.ndarray) else "xla"


def test_a_first_call_compiles_nothing_and_a_later_process_traces_nothing(compilations):
    assert [way(Tiered(added)), way(Tiered(added))] == ["numpy", "numpy"]
    assert (len(TRACES), compilations) == (1, [])


def test_many_calls_change_to_xla_for_good():
    function = Tiered(added)
    ways = [way(function, 100) for _ in range(200)]
    change = ways.index("xla")
    assert change > 10 and set(ways[change:]) == {"xla"}


def test_one_long_call_is_given_up_and_compiled():
    assert way(Tiered(added), 10**7) == "xla"


def test_a_program_that_is_compiled_already_is_used(compilations):
    function = Tiered(added)
    assert [way(function), way(function.compiled), way(function)] == ["numpy", "xla", "xla"]
    compilations.clear(), TRACES.clear()
    assert (way(Tiered(added)), compilations, TRACES) == ("xla", [], [])


@pytest.mark.parametrize(
    ("mode", "light", "heavy"),
    [("auto", "numpy", "xla"), ("", "numpy", "xla"), ("always", "xla", "xla"), ("never", "numpy", "numpy")],
)
def test_the_variable_forces_either_way(monkeypatch, mode, light, heavy):
    monkeypatch.setenv("JAXMPL_COMPILE", mode)
    function = Tiered(added)
    assert [way(function), way(function, heavy=True), way(function, 10**5)] == [light, heavy, heavy]
    assert [way(function.compiled), way(function)] == ["xla", heavy]


def test_a_value_that_it_cannot_have_is_named(monkeypatch):
    monkeypatch.setenv("JAXMPL_COMPILE", "nevr")
    with pytest.raises(jaxmpl.DataError, match=r"JAXMPL_COMPILE.*Did you mean 'never'"):
        jaxmpl.fit(samples.frame(), "a")


def test_under_a_transformation_it_is_plain_jax(folder, monkeypatch):
    monkeypatch.setenv("JAXMPL_COMPILE", "never")
    function = Tiered(added)
    assert jax.jit(lambda: function(VALUES, 2))().tolist() == (VALUES + 2).tolist()
    assert jax.grad(lambda values: function(values, 2) @ values)(VALUES).tolist() == (2 * VALUES + 2).tolist()
    assert not folder.exists()


def test_float64_is_rounded_as_jax_would():
    with jax.enable_x64(False):
        assert Tiered(added)(np.array([1 + 1e-12]), 1).tolist() == [2.0]


@pytest.mark.parametrize("mode", ["auto", "never"])
def test_an_unknown_primitive_is_compiled_and_logged_once(fallbacks, monkeypatch, mode):
    monkeypatch.setenv("JAXMPL_COMPILE", mode)
    function = Tiered(jnp.cbrt)
    np.testing.assert_allclose([function(VALUES), function(VALUES)], [[1, 2, 3]] * 2)
    assert "In the primitive cbrt" in fallbacks.pop()


@pytest.mark.parametrize(("owner", "name"), [(translation, "assemble"), (blocks.Block, "__call__")])
def test_any_failure_to_translate_or_to_run_falls_back(fallbacks, monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: {}["changed"])
    function = Tiered(added)
    assert [way(function), way(function)] == ["xla", "xla"]
    assert "KeyError" in fallbacks.pop()


def test_an_error_in_tracing_is_the_callers_own_and_leaves_the_collector_on():
    with pytest.raises(ZeroDivisionError):
        Tiered(lambda values: 1 / 0)(VALUES)
    assert gc.isenabled()


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-1]),
        lambda path: path.chmod(0o666),
        lambda path: cache.write(path.parent, path.stem, b"text"),
    ],
)
def test_a_damaged_entry_is_traced_again_and_replaced(folder, damage):
    way(Tiered(added))
    damage(*folder.iterdir())
    assert [way(Tiered(added)), way(Tiered(added)), len(TRACES)] == ["numpy", "numpy", 2]


def test_threads_share_one_program():
    function = Tiered(added)
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda count: way(function, count), range(20))) == {"numpy"}
    assert len(TRACES) == 1


def test_the_cache_holds_none_of_the_data(folder):
    frame = samples.frame()
    jaxmpl.fit(frame, "a + b + c").predict(frame[:2], [0.5])
    stored = b"".join(path.read_bytes() for path in folder.iterdir())
    secrets = {*frame["left"], *frame["b"]} - {0, 1}
    assert len(stored) > 10**4 and not any(np.float64(value).tobytes() in stored for value in secrets)


def test_a_change_to_a_users_own_code_is_seen(folder):
    def hazard_ratio(r):
        class Own(jaxmpl.Family):
            def transform(self, u):
                return jnp.log1p(r * u) / r

        return jaxmpl.fit(samples.frame(), "a", family=Own()).coef.item()

    expected = [jaxmpl.fit(samples.frame(), "a", family=jaxmpl.Transformation(r)).coef.item() for r in (0.5, 2)]
    assert [hazard_ratio(0.5), hazard_ratio(2)] == pytest.approx(expected, rel=1e-7)


def test_a_users_family_that_numpy_cannot_run_still_fits(fallbacks):
    class Roundabout(jaxmpl.Family):
        def transform(self, u):
            return 3 * jnp.log(jnp.cbrt(1 + u))

    model, expected = (jaxmpl.fit(samples.frame(), "a", family=family) for family in (Roundabout(), "odds"))
    np.testing.assert_allclose([model.coef, model.se], [expected.coef, expected.se], rtol=1e-6)
    assert fallbacks and all("cbrt" in reason for reason in fallbacks)
    fallbacks.clear()


class Compiling(Exception):
    pass


def groups(count):
    return jaxmpl.fit_many(samples.frame(n=60 * count).assign(g=np.arange(60 * count) % count), "b", by="g")


WORK = {
    "a small fit": (False, lambda: jaxmpl.fit(samples.frame(), "a")),
    "a short bootstrap": (False, lambda: jaxmpl.fit(samples.frame(), "a").bootstrap(20, seed=0)),
    "a few groups": (False, lambda: groups(2)),
    "a large table": (True, lambda: jaxmpl.fit(samples.frame(n=700_000), "a")),
    "a long bootstrap": (True, lambda: jaxmpl.fit(samples.frame(), "a").bootstrap(5000, seed=0)),
    "many groups": (True, lambda: groups(400)),
    "solve": (True, lambda: jaxmpl.solve(samples.simple())),
    "solve_many": (True, lambda: jaxmpl.solve_many([samples.simple()])),
}


@pytest.mark.parametrize("name", WORK)
def test_heavy_work_and_the_array_functions_are_compiled_from_the_start(name, monkeypatch):
    compiles, work = WORK[name]

    def interrupt(*_):
        raise Compiling

    monkeypatch.setattr(Compiled, "_compile", interrupt)
    if not compiles:
        assert work() is not None and len(tiers.interpreted._programs) > 0
        return
    # With no limit to NumPy's work, only a decision made beforehand leads to the compiler.
    monkeypatch.setattr(tiers, "_COMPILING_AN_EQUATION", np.inf)
    with pytest.raises(Compiling):
        work()


LAPACK = """
import jax, jaxmpl, numpy as np
jax.config.update("jax_enable_x64", True)
data = jaxmpl.study.DESIGNS["sim2"].sample(120, 0.25, 0)
penalties = [jaxmpl.Penalty(columns, np.eye(2)) for columns in ([0, 1], [1, 2])]
print(*np.round(jaxmpl.solve(data, smoothing="reml", knots=2, penalties=penalties).params.beta.tolist(), 9))
"""


def test_a_stored_program_that_calls_lapack_runs_in_the_next_process():
    how = {"env": os.environ | {"JAX_LOG_COMPILES": "1"}, "capture_output": True, "text": True}
    first, second = (subprocess.run([sys.executable, "-c", LAPACK], **how) for _ in range(2))
    assert (first.returncode, second.returncode) == (0, 0), first.stderr
    assert ["compilation of jit(whole_fit)" in run.stderr for run in (first, second)] == [True, False]
    assert first.stdout == second.stdout != ""
