import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmpl
from benchmarks.scans import FORMULA, cohort, dosages
from jaxmpl.inference.markers import scan
from jaxmpl.likelihood.params import flatten, unflatten
from tests import samples

RNG = np.random.default_rng(0)
MARKERS = dosages(RNG, 800, 30, 0.1)
FRAME = cohort(RNG, 800, 0.4, MARKERS[:, :4] @ [0.7, -0.7, 0.5, 0.2])


@pytest.fixture(scope="module")
def null():
    return jaxmpl.fit(FRAME, FORMULA)


def full_fits(frame, markers, formula=FORMULA, **options):
    return pd.DataFrame(
        [jaxmpl.fit(frame.assign(g=g), f"{formula} + g", **options).summary().loc["g"] for g in markers.T]
    ).reset_index()


def test_a_scan_follows_full_fits_and_its_hits_equal_them(null):
    found, full = null.scan(MARKERS), full_fits(FRAME, MARKERS)
    hits = found.p < 1e-4
    assert list(found.columns) == ["coef", "se", "z", "p"] and hits.sum() >= 2
    np.testing.assert_allclose(found[hits][["coef", "se"]], full[hits][["coef", "se"]], atol=1e-7)
    np.testing.assert_allclose(found.z[~hits], full.z[~hits], rtol=0.02, atol=0.005)
    # Far out, Wald's statistic is no longer a good measure.
    ratios = [jaxmpl.fit(FRAME.assign(g=g), f"{FORMULA} + g").likelihood_ratio_test(null) for g in MARKERS.T[hits]]
    # The scan maximizes along one line, so it falls a little short of the whole likelihood ratio.
    assert (found.z[hits].abs() / np.sqrt(pd.concat(ratios)["statistic"].to_numpy())).between(0.95, 1).all()
    # The others are one Newton step, whose error grows with the square of the effect.
    np.testing.assert_allclose(found.coef, full.coef, rtol=0.1)
    np.testing.assert_allclose(found.p, 2 * stats.norm.sf(found.z.abs()))


def test_the_score_test_is_that_of_autodiff():
    """With entry, strata, offsets, counts, and a marker that the covariates partly explain."""
    frame = samples.rich_frame().assign(w=np.arange(120) % 3 + 1)
    model, g = jaxmpl.fit(frame, "a + b + c", **samples.ROLES), frame.b + np.cos(np.arange(120))
    fit = model.solution
    data = samples.changed(samples.rich(), x=np.c_[g, frame[["a", "b", "c"]]], weights=frame.w)
    params = jaxmpl.Params(np.append(0, fit.params.beta), fit.params.theta)

    def loglik(position):
        return jaxmpl.log_likelihood(unflatten(position, params), data, fit.basis)

    score, curvature = jax.jit(lambda at: jax.jvp(jax.grad(loglik), (at,), (np.eye(len(at))[0],)))(flatten(params))
    variance = -curvature[0] - curvature[1:] @ fit.covariance @ curvature[1:]
    expected = [score[0] / variance, variance**-0.5, score[0] / np.sqrt(variance)]
    np.testing.assert_allclose(model.scan(g).iloc[0, :3], expected, rtol=1e-7)


def test_every_kind_of_table_gives_the_same_in_any_blocks(null, tmp_path, monkeypatch):
    expected = null.scan(MARKERS, refit_below=0).to_numpy()
    np.save(tmp_path / "markers.npy", MARKERS.T.copy())
    named = pd.DataFrame(MARKERS).add_prefix("rs")
    monkeypatch.setattr(scan, "_BLOCK_BYTES", 1)
    for table in [
        np.load(tmp_path / "markers.npy", mmap_mode="r").T,
        named,
        named.astype({"rs0": "Int8", "rs1": float}),
        MARKERS.astype(np.float32),
        MARKERS + 1e9,
        MARKERS.tolist(),
    ]:
        np.testing.assert_allclose(null.scan(table, refit_below=0), expected, rtol=1e-7)
    assert null.scan(named, refit_below=0).index.tolist() == named.columns.tolist() and null.scan(MARKERS[:, :0]).empty


def test_a_marker_with_nothing_to_add_is_nan(null):
    columns = [np.zeros(800), np.full(800, 2), np.full(800, 0.1), np.full(800, np.nan), FRAME.sex, 1 - 3 * FRAME.age]
    columns.append(np.where(np.arange(800) % 7, 0.3, np.nan))
    assert null.scan(np.transpose(columns)).isna().all(axis=None)
    assert null.scan(np.tile(np.int8([0, 1, 2]), (800, 1))).isna().all(axis=None)


def test_missing_values_get_the_mean_in_the_test_and_are_dropped_in_a_refit(null):
    gaps = np.random.default_rng(1).random((800, 6)) < 0.1
    floats = np.where(gaps, np.nan, MARKERS[:, :6])
    found = null.scan(floats)
    np.testing.assert_allclose(found.z, null.scan(np.where(gaps, np.nanmean(floats, axis=0), floats)).z, rtol=1e-8)
    with pytest.warns(jaxmpl.DataWarning, match="Dropped"):
        np.testing.assert_allclose(
            found[["coef", "se"]][:2], full_fits(FRAME, floats[:, :2])[["coef", "se"]], atol=1e-7
        )
    coded = np.where(gaps, -127, MARKERS[:, :6]).astype(np.int8)
    with pytest.warns(jaxmpl.DataWarning, match="such as -127, were taken to be missing"):
        np.testing.assert_allclose(null.scan(coded), found, rtol=1e-7)
    np.testing.assert_allclose(null.scan(np.where(gaps, 9, coded), missing=9), found, rtol=1e-7)
    np.testing.assert_allclose(null.scan(np.ma.array(coded, mask=gaps), missing=[]), found, rtol=1e-7)
    np.testing.assert_allclose(null.scan(MARKERS[:, :6] - 1, missing=[]), null.scan(MARKERS[:, :6]), rtol=1e-7)


def test_markers_have_the_rows_that_were_given_to_fit():
    with pytest.warns(jaxmpl.DataWarning):
        model = jaxmpl.fit(FRAME.assign(age=FRAME.age.where(FRAME.index >= 10)), FORMULA)
    np.testing.assert_allclose(model.scan(MARKERS), jaxmpl.fit(FRAME[10:], FORMULA).scan(MARKERS[10:]), rtol=1e-9)
    for table, message in [
        (MARKERS[10:], "Include the rows that the fit dropped"),
        (MARKERS.T, r"pass `markers.T`"),
        (pd.DataFrame(MARKERS)[::-1], "in another order"),
        (MARKERS.astype(str), "numbers"),
        (pd.DataFrame({"rs1": ["AG"] * 800}), "'rs1' must hold numbers"),
        (np.where(MARKERS == 2, np.inf, 0), "infinite"),
    ]:
        with pytest.raises(jaxmpl.DataError, match=message):
            model.scan(table)


def test_copies_of_a_row_count_once_with_clusters(null):
    twice = jaxmpl.fit(pd.concat([FRAME, FRAME]).reset_index(), FORMULA, cluster="index")
    found = twice.scan(np.vstack([MARKERS, MARKERS]))
    np.testing.assert_allclose(found.z, null.scan(MARKERS).z, rtol=0.06, atol=0.05)
    full = full_fits(pd.concat([FRAME, FRAME]).reset_index(), np.vstack([MARKERS, MARKERS])[:, :2], cluster="index")
    np.testing.assert_allclose(found[["coef", "se"]][:2], full[["coef", "se"]], atol=1e-7)


@pytest.mark.parametrize("carriers", [10, 25])
def test_a_rare_markers_tail_is_that_of_the_exact_test(carriers):
    """With one period and no covariates, the events among the carriers are hypergeometric."""
    seen = np.arange(1000) < 60
    with pytest.warns(jaxmpl.ConvergenceWarning, match="not identified"):
        model = jaxmpl.fit({"left": 1.0 * ~seen, "right": np.where(seen, 1, np.inf)}, "1", basis="piecewise", knots=0)
    counts = np.arange(5, 10)
    markers = np.transpose(
        [(np.arange(1000) < count) | (np.arange(1000) >= 1000 - carriers + count) for count in counts]
    )
    exact = stats.hypergeom(1000, 60, carriers)
    tails = model.scan(markers, refit_below=0).p / 2
    assert (exact.sf(counts) < tails).all() and (tails < exact.sf(counts - 1)).all()
    assert stats.norm.sf((9 - exact.mean()) / exact.std()) < exact.sf(9) / 100


@pytest.mark.parametrize("options", [{}, {"cluster": "pair"}])
def test_rare_null_markers_keep_their_level(options):
    rng = np.random.default_rng(2)
    model = jaxmpl.fit(cohort(rng, 1000, 0.1).assign(pair=np.arange(1000) // 2), FORMULA, **options)
    p = model.scan(dosages(rng, 1000, 20_000, 0.005, 0.02), refit_below=0).p
    assert 5 <= np.sum(p < 1e-3) <= 32 and 0.035 < np.mean(p < 0.05) < 0.065


def test_a_hit_with_an_infinite_coefficient_keeps_its_p_value(null):
    with pytest.warns(jaxmpl.ConvergenceWarning, match="refit failed for marker spared"):
        found = null.scan(pd.Series(np.isinf(FRAME.right) & (FRAME.index < 100), name="spared")).loc["spared"]
    assert np.isnan(found.coef) and found.z < -4
