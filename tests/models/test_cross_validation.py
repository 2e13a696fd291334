import numpy as np
import pandas as pd
import pytest

import jaxmpl
from jaxmpl.frames.folds import deal_folds
from jaxmpl.models.fit import specification_of
from tests import samples

FRAME = samples.frame(n=240).assign(ward=np.arange(240) // 6, side=np.arange(240) % 2)


def folds_of(frame, count=5, seed=0, **options):
    return deal_folds(frame, specification_of("a", options).read(frame), count, seed).fold


@pytest.mark.filterwarnings("ignore:.*extrapolation:jaxmpl.DataWarning")
def test_each_fold_is_scored_by_a_fit_that_never_saw_it():
    """The spline's knots and the scale would differ if they were learned from all the rows."""
    formula, dealt = "a + scale(b) + bs(c, df=4)", folds_of(FRAME, 3, 7)
    found = jaxmpl.cross_validate(FRAME, formula, folds=3, seed=7)
    assert list(found.columns) == ["log_likelihood", "concordance"] and found.index.name == "fold"
    for fold in range(3):
        model, held = jaxmpl.fit(FRAME[dealt != fold], formula), FRAME[dealt == fold]
        np.testing.assert_allclose(found.loc[fold], [model.log_likelihood(held), model.concordance(held)], rtol=1e-6)
    named = jaxmpl.cross_validate(FRAME.assign(part=np.array(list("xyz"))[dealt]), formula, folds="part")
    pd.testing.assert_frame_equal(named, found.set_axis(pd.Index(list("xyz"), name="fold")))


def test_the_true_terms_beat_noise():
    frame = FRAME.assign(noise=np.random.default_rng(0).normal(size=240))
    true, noise = (jaxmpl.cross_validate(frame, formula).mean() for formula in ("a + b + c", "noise"))
    assert (true - noise > [2, 0.1]).all() and abs(noise["concordance"] - 0.5) < 0.08


@pytest.mark.parametrize("role", ["cluster", "frailty"])
def test_a_cluster_stays_in_one_fold(role):
    dealt = pd.Series(folds_of(FRAME, **{role: "ward"}))
    assert (dealt.groupby(FRAME.ward).nunique() == 1).all() and dealt.value_counts().tolist() == [48] * 5


def test_folds_share_out_the_strata_and_events_and_depend_on_the_seed():
    dealt = folds_of(FRAME, strata="side")
    assert (np.ptp(pd.crosstab(dealt, [FRAME.side, np.isfinite(FRAME.right)]), axis=0) <= 1).all()
    assert (dealt == folds_of(FRAME, strata="side")).all() and (dealt != folds_of(FRAME, 5, 1, strata="side")).any()


def test_a_level_that_only_one_fold_has_leaves_that_fold_unscored():
    dealt = np.arange(240) % 3
    frame = FRAME.assign(
        part=dealt, kind=np.where((dealt == 1) & (FRAME.index < 60), "rare", FRAME.side.map({0: "left", 1: "right"}))
    )
    with pytest.warns(jaxmpl.ConvergenceWarning, match="NaN for fold 1.*'rare', which the fit never saw"):
        found = jaxmpl.cross_validate(frame, "a + kind", folds="part")
    assert found.isna().all(axis=1).tolist() == [False, True, False]


def test_incomplete_rows_are_dropped_once():
    frame = FRAME.assign(b=FRAME.b.where(FRAME.index > 3))
    with pytest.warns(jaxmpl.DataWarning, match="Dropped 4 rows") as caught:
        found = jaxmpl.cross_validate(frame, "a + b")
    assert len(caught) == 1
    pd.testing.assert_frame_equal(found, jaxmpl.cross_validate(FRAME[4:], "a + b"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "from 2 up to the 240 rows"),
        ({"folds": 41, "cluster": "ward"}, "40 clusters"),
        ({"folds": "side", "cluster": "ward"}, "puts a cluster in several folds"),
        ({"seed": -1}, "`seed`"),
    ],
)
def test_bad_folds_are_refused(options, message):
    with pytest.raises(jaxmpl.DataError, match=message):
        jaxmpl.cross_validate(FRAME, "a", **options)
