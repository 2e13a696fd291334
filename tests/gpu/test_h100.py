"""Every kind of model compiles for an H100, by every path, with no product in TF32 and no call to the host."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpl
from jaxmpl.batch.chunks import fit_items
from jaxmpl.batch.many import FitEach
from jaxmpl.cli.specimens import KINDS, Specimen, specimen_behind, specimen_of, trial
from jaxmpl.engine.options import checked_options
from jaxmpl.running.rows import padded
from jaxmpl.running.solve import solve_checked, solve_in_class
from jaxmpl.runtime import tiers
from jaxmpl.runtime.arrays import replace_fields
from tests import samples
from tests.gpu import h100
from tests.gpu.products import products, unguarded

pytestmark = [pytest.mark.cuda, pytest.mark.optimized]


@contextlib.contextmanager
def recorded_programs():
    """The programs that the work inside needs, which NumPy runs meanwhile. On a large table they go to a GPU."""
    calls, run = {}, tiers._in_numpy

    def record(call, is_limited):
        calls[call.signature] = call
        return run(call, is_limited)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXMPL_COMPILE", "never")
        patch.setattr(tiers, "_in_numpy", record)
        yield calls.values()


def lowered_call(call):
    return h100.lowered(call.function, *call.arguments.filled(call.arrays))


def one_fit(data, options):
    return h100.lowered(solve_checked, data, options)


def padded_fit(data, options):
    with recorded_programs() as calls:
        solve_in_class(data, options)
    (call,) = calls
    return lowered_call(call)


def batch(data, options, fits):
    items = jax.tree.map(lambda leaf: np.stack([leaf] * fits), padded(data))
    return h100.lowered(fit_items, FitEach(options), items, np.ones(fits, bool), 32)


def gradient(data, options):
    def figure(times_and_columns, data, options):
        solution = solve_checked(replace_fields(data, **times_and_columns), options)
        return jnp.sum(solution.params.beta / solution.se)

    varied = {name: getattr(data, name) for name in ("left", "right", "x", "weights")}
    return h100.lowered(jax.grad(figure), varied, data, options)


PATHS = {
    "one fit": one_fit,
    "a padded fit": padded_fit,
    "a batch": functools.partial(batch, fits=32),
    "a batch that refills its lanes": functools.partial(batch, fits=128),
    "a gradient": gradient,
}

# `fit` is always in float64.
SINGLE_PATHS = [path for path in PATHS if path != "a padded fit"]


def in_turn(names, paths, precision, first):
    return [(name, paths[(first + index) % len(paths)], precision) for index, name in enumerate(names)]


def with_shared_columns():
    penalties = [jaxmpl.Penalty([0, 1], np.eye(2)), jaxmpl.Penalty([1, 2], np.eye(2))]
    options = checked_options("mspline", 6, 3, "reml", None, "bayesian", penalties=penalties)
    return Specimen(samples.simple(), options)


def of_the_trial(**keywords):
    return lambda: specimen_of(trial(), "arm + age", **keywords)


def fine_and_gray():
    frame = jaxmpl.datasets.simulate_causes(250)
    return specimen_behind(jaxmpl.fit_competing(frame, "arm", cause="cause", effects_on="incidence", knots=4))


OPTIONS = {
    "Gaussians, by Newton-MI": of_the_trial(basis="gaussian", solver="newton-mi", smoothing="marginal"),
    "steps, by L-BFGS, with a sandwich": of_the_trial(basis="piecewise", solver="lbfgs", covariance="sandwich"),
    "kernels, in clusters": of_the_trial(basis="epanechnikov", cluster="stage", covariance="robust"),
    "adaptive smoothing, with a lognormal frailty, conditioned on entry": of_the_trial(
        smoothing="adaptive", frailty="id", frailty_distribution="lognormal", entry="entry", frailty_entry="conditional"
    ),
    "penalties on shared columns": with_shared_columns,
    "Fine and Gray's model": fine_and_gray,
}

# Each kind is compiled in both precisions, and takes the paths in turn. The plain one takes them all in float64.
CASES = [("plain", path, "float64") for path in PATHS]
CASES += in_turn([kind for kind in KINDS if kind != "plain"], list(PATHS), "float64", first=0)
CASES += in_turn(KINDS, SINGLE_PATHS, "float32", first=3)
CASES += in_turn(OPTIONS, ["one fit", "a batch"], "float64", first=0)


def check(program):
    assert unguarded(program) == []
    assert "callback" not in program.as_text()
    assert "fusion" in h100.compiled(program)


@pytest.mark.parametrize(("name", "path", "precision"), CASES)
def test_it_compiles(name, path, precision):
    specimen = (KINDS | OPTIONS)[name]()
    with jax.enable_x64(precision == "float64"):
        program = PATHS[path](*(specimen if precision == "float64" else specimen.in_float32()))
        assert ("xf64>" in program.as_text()) == (precision == "float64")
        assert products(program)
        check(program)


def bootstrap():
    jaxmpl.fit(samples.frame(), "a + b + c").bootstrap(16, seed=0, schedule="vmap")


def groups():
    frame = samples.frame(n=240).assign(group=np.arange(240) % 2)
    jaxmpl.fit_many(frame, "a + b + c", by="group", schedule="vmap")


def inference():
    frame = samples.frame(n=1000)
    model = jaxmpl.fit(frame, "b")
    model.cov("sandwich")
    model.scan(frame[["a"]].to_numpy(), refit_below=0)
    shared = jaxmpl.fit(jaxmpl.datasets.simulate_teeth(60), "sealed", frailty="child")
    shared.frailty.posterior()


@pytest.mark.parametrize(
    ("work", "names"),
    [
        (bootstrap, ["fit_items"]),
        (groups, ["fit_items"]),
        (inference, ["sandwich_of", "_maximize_along", "_integrate"]),
    ],
)
def test_and_so_do_the_other_programs_of_a_model(work, names):
    with recorded_programs() as calls:
        work()
    programs = {call.function.__name__: call for call in calls}
    for name in names:
        check(lowered_call(programs[name]))


def test_the_work_of_a_pass_does_not_grow():
    """These are counts from the compiler's output, and the same in every run. `-rP` shows them."""
    work = h100.work_of_a_pass(h100.compiled(h100.lowered(jax.vmap(jaxmpl.solve), samples.simple(n=512), fits=10_000)))
    print(f"A pass over 10,000 fits starts {work.kernels} kernels, and moves {work.traffic / 1e9:.1f} GB.")
    design = 10_000 * 512 * 2 * 19 * 8
    assert 1 < work.kernels <= 170
    assert design < work.traffic <= 19e9
