"""The cache of compiled programs. A small function stands in for a fit, except where processes are started."""

import errno
import io
import os
import stat
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpl
from jaxmpl.inference.predictions.evaluation import curve_values
from jaxmpl.laws.ordinary import OrdinaryLaw
from jaxmpl.likelihood.params import Params
from jaxmpl.runtime import cache, cache_keys
from jaxmpl.runtime.compiling import Compiled, executables

pytestmark = pytest.mark.skipif(os.name != "posix", reason="These tests set owners and permissions")

VALUES = np.array([1.0, 2.0, 3.0])


def doubled(values):
    return Params(2 * values, jnp.sum(values)), "text"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMPL_CACHE_DIR", str(tmp_path / "kept"))
    cache._warn_once.cache_clear()
    return tmp_path / "kept"


@pytest.fixture
def compiles(compilations):
    """Calls the function as a new process would, checks the answer, and says whether that took a compilation."""

    def compiles(values=VALUES, **how):
        compilations.clear()
        params, text = Compiled(doubled, **how)(values)
        assert (params.beta.tolist(), params.theta.item(), text) == ((2 * values).tolist(), values.sum(), "text")
        return bool(compilations)

    return compiles


def test_a_program_is_compiled_once_and_kept_private(folder, compiles):
    before = os.umask(0)
    try:
        assert [compiles(), compiles(), compiles(VALUES[:2])] == [True, False, True]
    finally:
        os.umask(before)
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())] == [0o700, 0o600, 0o600]


@pytest.mark.parametrize("setting", ["JAXMPL_CACHE_DIR=", "JAXMPL_CACHE_MB=0"])
def test_it_can_be_turned_off(folder, compiles, monkeypatch, setting):
    monkeypatch.setenv(*setting.split("="))
    assert compiles() and compiles() and not folder.exists()


def test_a_tilde_is_the_home_folder(tmp_path, compiles, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("JAXMPL_CACHE_DIR", "~/code")
    assert compiles() and len(list(tmp_path.glob("home/code/*.program"))) == 1 and not (tmp_path / "~").exists()


@pytest.mark.parametrize(("mode", "stranger"), [(0o777, 0), (0o770, 0), (0o1777, 0), (0o700, 1)])
def test_a_folder_that_is_not_private_is_not_used_and_there_is_one_warning(
    folder, compiles, monkeypatch, mode, stranger
):
    compiles()
    folder.chmod(mode)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + stranger)
    with pytest.warns(UserWarning, match="another user owns it" if stranger else "others can write") as caught:
        assert compiles() and compiles(VALUES[:2])
    assert len(caught) == 1 and len(list(folder.iterdir())) == 1


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut off": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "one bit": flip,
    "open to others": lambda path: path.chmod(0o666),
    "a pipe": lambda path: (path.unlink(), os.mkfifo(path, 0o600)),
    "whole, but no program": lambda path: cache.write(path.parent, path.stem, b"text"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_replaced(folder, compiles, damage):
    compiles()
    DAMAGE[damage](*folder.iterdir())
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_under_the_name_of_another_is_not_run(folder, compiles):
    compiles(), compiles(VALUES[:2])
    one, other = folder.iterdir()
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1]), other.write_bytes(contents[0])
    assert compiles() and compiles(VALUES[:2])


@pytest.mark.parametrize(("step", "code"), [("os.replace", errno.ENOSPC), ("tempfile.mkstemp", errno.EROFS)])
def test_a_full_or_read_only_disk_is_still_read_and_gets_no_litter(folder, compiles, monkeypatch, step, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    compiles()
    monkeypatch.setattr(step, fail)
    with warnings.catch_warnings(action="error"):
        assert not compiles() and compiles(VALUES[:2])
    assert len(list(folder.iterdir())) == 1


def test_the_least_recently_used_entries_make_room_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setenv("JAXMPL_CACHE_MB", "0.0025")
    first, second, third = (f"fit-{digit * 64}" for digit in "123")
    cache.folder()
    (folder / "notes.txt").write_bytes(bytes(5000))
    for age, key in enumerate((first, second)):
        cache.write(folder, key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    assert cache.read(folder, first) == bytes(1000)
    cache.write(folder, third, bytes(1000))
    assert {path.stem for path in folder.iterdir()} == {first, third, "notes"}


def test_a_limit_that_is_no_number_is_named(folder, compiles, monkeypatch):
    monkeypatch.setenv("JAXMPL_CACHE_MB", "lots")
    with pytest.warns(UserWarning, match="JAXMPL_CACHE_MB must be a number of megabytes, not 'lots'"):
        assert compiles() and not compiles()


@pytest.mark.parametrize("part", ["versions", "processor", "_SOURCE"])
def test_another_version_processor_or_source_compiles_anew(folder, compiles, monkeypatch, part):
    compiles()
    monkeypatch.setattr(cache_keys, part, "edited" if part == "_SOURCE" else lambda: "another")
    assert compiles()


def test_the_key_covers_every_file_of_the_source(monkeypatch):
    read, paths = Path.read_bytes, []
    monkeypatch.setattr(Path, "read_bytes", lambda path: paths.append(path) or read(path))
    cache_keys._source_digest()
    assert set(paths) == set(Path(jaxmpl.__file__).parent.rglob("*.py"))


def test_a_setting_that_xla_does_not_know_is_left_out(folder, compiles):
    assert compiles(settings={"xla_cpu_no_such_setting": True, "xla_cpu_prefer_vector_width": 256})


def test_the_key_names_the_real_versions_and_features():
    assert {jaxmpl.__version__, jax.lib.__version__} <= set(cache_keys.versions())
    if sys.platform == "linux" and os.uname().machine == "x86_64":
        assert " sse2 " in cache_keys.processor()


def test_a_users_own_code_is_kept_by_what_it_computes(folder, compilations, monkeypatch):
    monkeypatch.setenv("JAXMPL_COMPILE", "always")

    def survival_rate(power):
        class Own(jaxmpl.Family):
            def transform(self, u):
                return (1 + u) ** power - 1

        compilations.clear()
        cumulative = curve_values(OrdinaryLaw(Own()), "cumulative_hazard", {"eta": 0.0, "a": 3.0}, 0.0, 1.0)
        return cumulative.round(9).item(), len(compilations)

    assert [survival_rate(power) for power in (2.0, 0.5, 2.0)] == [(15, 1), (1, 1), (15, 0)]


def test_under_a_transformation_nothing_is_written(folder):
    program = Compiled(doubled)
    assert jax.jit(lambda: program(VALUES)[0].theta)() == 6
    assert jax.grad(lambda values: program(values)[0].theta)(VALUES).tolist() == [1, 1, 1]
    assert not folder.exists()


@pytest.mark.parametrize("watching", [True, False])
def test_a_person_who_is_watching_gets_one_passing_line(folder, compiles, monkeypatch, watching):
    screen = io.StringIO()
    screen.isatty = lambda: watching
    monkeypatch.setattr(sys, "stderr", screen)
    assert compiles(slow=True) and not compiles(slow=True)
    shown, *wiped = screen.getvalue().split("\r")
    assert ("compiling" in shown and wiped == [" " * len(shown), ""]) if watching else screen.getvalue() == ""


def test_only_so_many_programs_stay_loaded(folder, compilations, monkeypatch):
    monkeypatch.setenv("JAXMPL_CACHE_DIR", "")
    monkeypatch.setattr(executables, "capacity", 2)
    executables.clear()
    program = Compiled(doubled)
    for length in (1, 2, 1, 3, 1, 2):
        program(VALUES[:length])
    assert len(compilations) == 4


FIT = """
import jax, jaxmpl
before = dict(jax.config.values)
model = jaxmpl.fit(jaxmpl.datasets.load_cosmesis(), "treatment")
assert before.items() <= jax.config.values.items()
print(round(model.coef.item(), 9))
"""


def fits(count, **environment):
    how = {"env": os.environ | environment, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return [run.communicate() for run in [subprocess.Popen([sys.executable, "-c", FIT], **how) for _ in range(count)]]


@pytest.mark.slow
def test_four_processes_at_once_end_in_the_right_fit(folder):
    expected = fits(1, JAXMPL_CACHE_DIR="")
    assert fits(4) == 4 * expected == fits(4) and 0.5 < float(expected[0][0]) < 1.5
    assert all(path.suffix == ".program" for path in folder.iterdir())


@pytest.mark.slow
def test_a_program_from_the_cache_of_jax_spoils_no_entry(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMPL_COMPILE", "always")
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    expected = fits(1, JAXMPL_CACHE_DIR="", **theirs)
    assert fits(1, **theirs) == expected == fits(1) and 0.5 < float(expected[0][0]) < 1.5
