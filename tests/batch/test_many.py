import jax
import numpy as np
import pytest

import jaxmpl
from jaxmpl import Status, solve, solve_many
from jaxmpl.batch.chunks import fit_items
from jaxmpl.batch.many import FitEach
from jaxmpl.batch.packing import widened
from jaxmpl.batch.plan import Plan
from jaxmpl.engine.options import checked_options
from jaxmpl.engine.solution import Boundary
from jaxmpl.study.designs import DESIGNS
from tests import oracle
from tests.samples import changed, rich, simple

ONE_CPU = jax.devices("cpu")[:1]
SCHEDULES = ["map", "vmap"]
AS_USERS_GET_IT = [pytest.mark.optimized, pytest.mark.slow]


def lane(solutions, index):
    return jax.tree.map(lambda leaf: leaf[index], solutions)


def stacked(sets):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *sets)


def assert_equal_fits(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("schedule", [*SCHEDULES, *(pytest.param(name, marks=AS_USERS_GET_IT) for name in SCHEDULES)])
def test_results_equal_single_fits_in_order_and_hopeless_data_get_their_own_status(schedule):
    sets = [simple(seed, 90 + seed % 30) for seed in range(150)]
    sets[3] = changed(sets[3], right=np.full(93, np.inf))
    sets[4] = changed(sets[4], x=np.full((94, 3), np.nan))
    sets[5] = changed(sets[5], x=np.c_[np.isinf(sets[5].right), sets[5].x[:, 1:]])
    seen = []
    with pytest.warns(jaxmpl.ConvergenceWarning, match="3 of 150 fits failed"):
        solutions = solve_many(iter(sets), schedule=schedule, chunk_size=64, progress=seen.append)
    assert solutions.status[3:6].tolist() == [Status.NO_EVENTS, Status.INVALID_DATA, Status.INFINITE_COEFFICIENT]
    assert seen[-1][:3] == (150, None, 3) and len(seen) > 1
    host = jax.device_get(solutions)
    for index in {*range(150)} - {3, 4, 5}:
        assert_equal_fits(lane(host, index), solve(sets[index]))
    assert oracle.kkt_violation(lane(host, 149), sets[149]) < 1e-7


@pytest.mark.parametrize(("count", "chunks"), [(20, [16, 4]), (63, [21] * 3), (200, [34] * 5 + [30])])
def test_a_batch_of_known_length_is_shared_evenly_among_the_cores(monkeypatch, count, chunks):
    monkeypatch.setattr("loky.cpu_count", lambda: 3)
    sets, seen = [simple(seed) for seed in range(count)], []
    solutions = solve_many(sets, devices=ONE_CPU, progress=seen.append)
    assert sorted(np.diff([0, *(progress.done for progress in seen)]), reverse=True) == chunks
    assert_equal_fits(lane(solutions, count - 1), solve(sets[-1]))


def test_lanes_are_refilled_and_the_idle_share_is_reported():
    seen = []
    sets = [simple(seed) for seed in range(128)]
    # REML's fits differ far more in their passes than the default's do.
    solutions = solve_many(sets, smoothing="reml", schedule="vmap", devices=ONE_CPU, progress=seen.append)
    passes = np.asarray(solutions.iterations) + 1
    # Eight lanes, each taking the next fit as soon as it is free.
    busy = np.zeros(8)
    for count in passes:
        busy[busy.argmin()] += count
    assert seen[-1].wasted == pytest.approx(1 - passes.sum() / (8 * busy.max()))
    assert seen[-1].wasted < 0.1 < 1 - passes.mean() / passes.max()


@pytest.mark.slow
def test_a_leading_axis_equals_a_list_and_works_inside_jit():
    sets = [simple(seed) for seed in range(3)]
    expected = stacked([solve(data) for data in sets])
    assert_equal_fits(solve_many(stacked(sets)), expected)
    assert_equal_fits(jax.jit(solve_many)(stacked(sets)), expected)


@pytest.mark.slow
def test_sizes_with_other_default_knots_keep_their_own():
    sets = [rich(0, 300), rich(1, 120), rich(2, 310)]
    solutions = solve_many(sets, covariance="robust")
    for index in (1, 2):
        found, single = lane(solutions, index), solve(sets[index], covariance="robust")
        size, second = single.basis.size, 3 + solutions.params.theta.shape[-1]
        real = np.r_[:3, 3 : 3 + size, second : second + size]
        np.testing.assert_allclose(found.covariance[np.ix_(real, real)], single.covariance, rtol=1e-6, atol=1e-12)
        np.testing.assert_allclose(found.params.theta[:, :size], single.params.theta, atol=1e-9)
        np.testing.assert_allclose(np.unique(found.basis.knots), single.basis.knots)
        np.testing.assert_allclose(found.basis.tail, single.basis.tail)


@pytest.mark.parametrize(
    "build",
    [
        jaxmpl.Gaussian,
        jaxmpl.PiecewiseConstant,
        jaxmpl.Epanechnikov,
        *(lambda k, o=o: jaxmpl.MSpline(k, o) for o in (1, 2, 3, 4)),
    ],
)
def test_padding_a_basis_changes_no_curve_and_no_penalty(build):
    basis = build([0, 1, 1.5, 4])
    theta, zeros = np.arange(1.0, basis.size + 1), np.zeros(basis.size)
    boundary = Boundary(zeros, zeros)
    fit = jaxmpl.Solution(
        jaxmpl.Params([], theta), basis, 0, 0, 0, np.eye(basis.size), True, 0, 0, np.zeros(0), boundary, zeros
    )
    wide = lane(widened(stacked([fit]), basis.size + 2), 0)

    @jax.jit
    def answers(theta, basis):
        curves = [curve(theta, basis, np.linspace(0, 5, 21)) for curve in (jaxmpl.hazard, jaxmpl.cumulative_hazard)]
        return curves, jaxmpl.penalty(theta, basis)

    assert_equal_fits(answers(wide.params.theta, wide.basis), answers(theta, basis))


def test_a_generator_is_read_no_faster_than_it_is_fitted_and_may_reuse_its_arrays():
    made, lead, buffer = [0], [], simple()

    def generate():
        for seed in range(1000):
            for name in ("left", "right", "x", "center"):
                getattr(buffer, name)[:] = getattr(simple(seed), name)
            made[0] += 1
            yield buffer

    solutions = solve_many(generate(), progress=lambda progress: lead.append(made[0] - progress.done))
    assert max(lead) <= 2 * Plan().workers * 64
    assert_equal_fits(lane(solutions, 500), solve(simple(500)))


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.slow
def test_chunks_fit_the_memory_budget_by_xlas_own_count(schedule):
    plan = Plan(schedule, memory=8e6)
    size, lanes, *_ = plan.shape(512, 15, 8, None)
    assert 1 < size < Plan(schedule).shape(512, 15, 8, None).size
    job, items = FitEach(checked_options("mspline", 9, 3, "reml", None, "bayesian")), stacked([simple(0, 512)] * size)
    program = jax.jit(lambda items, real: fit_items(job, items, real, lanes)).lower(items, np.ones(size, bool))
    used = program.compile().memory_analysis()
    assert plan.workers * (used.temp_size_in_bytes + 2 * used.argument_size_in_bytes) < 8e6


def test_the_lanes_lower_for_cuda_with_no_call_to_the_host():
    job = FitEach(checked_options("mspline", 9, 3, "reml", None, "bayesian"))
    items = jax.tree.map(np.float32, stacked([simple()] * 16))
    program = jax.jit(lambda items, real: fit_items(job, items, real, 4))
    module = jax.export.export(program, platforms=["cuda"])(items, np.ones(16, bool)).mlir_module()
    assert "stablehlo.while" in module and "stablehlo.custom_call" not in module


@pytest.mark.parametrize("number", [2, *(pytest.param(number, marks=AS_USERS_GET_IT) for number in (1, 3))])
def test_float32_converges_within_a_fiftieth_of_a_standard_error(number):
    sets = [DESIGNS[f"sim{number}"].sample(120, exact, seed) for exact in (0, 0.25, 0.5) for seed in range(100)]
    double = solve_many(sets)
    with jax.enable_x64(False), pytest.warns(jaxmpl.DataWarning, match="float32"):
        single = solve_many(sets)
    se = np.sqrt(np.diagonal(double.covariance, axis1=1, axis2=2))[:, : sets[0].x.shape[1]]
    assert single.params.beta.dtype == np.float32 and single.converged.all() and double.converged.all()
    assert (np.abs(single.params.beta - double.params.beta) < 0.02 * se).all()


def test_a_bar_is_drawn_only_when_wanted(capsys):
    solve_many([simple()] * 3)
    assert capsys.readouterr() == ("", "")
    solve_many([simple()] * 3, progress=True)
    captured = capsys.readouterr()
    assert "3/3" in captured.err and captured.out == ""


@pytest.mark.parametrize(
    ("datasets", "options", "words"),
    [
        ([], {}, "no data sets"),
        (simple(), {}, "no batch axis"),
        ([simple(), "rows"], {}, "Data set 1 must be"),
        ([simple(), changed(simple(), x=None)], {}, "Data set 1 has 0 covariates"),
        ([simple()], {"schedule": "pmap"}, "schedule"),
        ([simple()], {"chunk_size": 0}, "chunk_size"),
        ([simple()], {"memory": "1GB"}, "bytes"),
        ([simple()], {"client": "localhost"}, "Client"),
    ],
)
def test_bad_batches_are_refused(datasets, options, words):
    with pytest.raises(jaxmpl.DataError, match=words):
        solve_many(datasets, **options)


@pytest.mark.slow
def test_lanes_take_a_model_with_no_covariates():
    data = changed(simple(), x=None)
    assert_equal_fits(lane(solve_many([data] * 3, schedule="vmap"), 2), solve(data))


@pytest.mark.slow
def test_under_grad_a_generator_may_give_constants_before_traced_data_sets():
    def total(scale):
        sets = (changed(simple(seed), x=simple(seed).x * (scale if seed else 1)) for seed in range(3))
        return solve_many(sets).params.beta[:, 0].sum()

    # Scaling a covariate divides its coefficient.
    assert jax.grad(total)(1.0) == pytest.approx(-sum(solve(simple(seed)).params.beta[0] for seed in (1, 2)))
