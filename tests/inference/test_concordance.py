import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmpl
from jaxmpl.inference.concordance import Spells, concordance
from tests import samples


def by_pairs(entry, left, right, score, weights, strata):
    """`score(row, time)`."""
    agreed = total = 0
    for i, j in itertools.permutations(range(len(left)), 2):
        tied = left[i] == right[i] == left[j] == right[j]
        if entry[j] < right[i] <= left[j] and not tied and strata[i] == strata[j]:
            total += weights[i] * weights[j]
            agreed += weights[i] * weights[j] * (1 + np.sign(score(i, right[i]) - score(j, right[i]))) / 2
    return agreed / total if total else np.nan


SMALL = st.integers(0, 3)


@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(SMALL, SMALL, st.sampled_from([0, 1, 2, np.inf]), st.integers(0, 9), SMALL, st.booleans()),
        min_size=1,
        max_size=25,
    ),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore:No two rows")
def test_the_count_equals_that_of_every_pair_in_turn(rows, delayed):
    entry, wait, width, score, weights, strata = np.array(rows, float).T
    left = entry + wait
    entry = entry if delayed else np.full(len(rows), -np.inf)
    expected = by_pairs(entry, left, left + width, lambda row, _: score[row], weights, strata)
    found = concordance(Spells(entry, left, left + width, score, weights, strata.astype(int)))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_models_concordance_allows_for_entry_weights_offsets_and_strata(rich_model):
    for seed in (0, 1):
        frame = samples.rich_frame(seed)
        found = rich_model.concordance(frame if seed else None)
        eta = (frame[["a", "b", "c"]] @ rich_model.coef + frame.o).to_numpy()
        left = np.maximum(frame.left, frame.e).to_numpy()
        expected = by_pairs(frame.e, left, frame.right, lambda row, _, eta=eta: eta[row], frame.w, frame.s.to_numpy())
        assert found == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
def test_a_score_that_changes_is_taken_at_the_earlier_event():
    frame, rng = samples.frame().assign(id=range(120)), np.random.default_rng(0)
    visits = pd.DataFrame({"id": np.arange(360) // 3, "when": np.tile([0, 0.3, 0.8], 120), "m": rng.normal(size=360)})
    model = jaxmpl.fit(frame, "tv(a, breaks=[0.5]) + m", id="id", history=visits, history_time="when")
    (early, late, slope), values = model.coef, visits.m.to_numpy().reshape(120, 3)

    def score(row, time):
        return frame.a[row] * (early if time <= 0.5 else late) + slope * values[row, int(time > 0.3) + int(time > 0.8)]

    expected = by_pairs(np.full(120, -1), frame.left, frame.right, score, np.ones(120), np.zeros(120))
    assert model.concordance() == pytest.approx(expected) == model.concordance(frame, history=visits)


def test_the_linear_predictor_takes_the_baseline_to_each_rows_curve(model):
    new = samples.frame(3)[:4].set_axis(list("wxyz"))
    eta = model.linear_predictor(new)
    pd.testing.assert_series_equal(eta, new[["a", "b", "c"]] @ model.coef, check_names=False)
    expected = model.baseline(0.5, "survival")["estimate"].item() ** np.exp(eta)
    np.testing.assert_allclose(model.predict(new, 0.5)["estimate"], expected)
    pd.testing.assert_series_equal(model.linear_predictor(), model.linear_predictor(samples.frame()))


def test_a_saved_model_scores_new_rows_but_not_its_own(model, tmp_path):
    model.save(tmp_path / "model.json")
    loaded = jaxmpl.load(tmp_path / "model.json")
    assert loaded.concordance(samples.frame()) == model.concordance()
    with pytest.raises(jaxmpl.DataError, match="needs the original data"):
        loaded.concordance()
    with pytest.warns(jaxmpl.DataWarning, match="No two rows"):
        assert np.isnan(loaded.concordance(samples.frame().assign(right=np.inf)))
