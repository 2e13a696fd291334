"""Profile likelihood limits, and likelihood ratio p-values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxmpl
from jaxmpl import DataError
from tests import mixtures, samples

FRAME = samples.frame(n=60)


@pytest.fixture(scope="module")
def small():
    return jaxmpl.fit(FRAME, "a + b + c", smoothing="reml")


def statistic_at(model, term, value):
    """Twice the fall in the penalized log-likelihood when the term becomes an offset, on the same basis and λ."""
    others = " + ".join(model.coef.index.drop(term))
    offset = value * (FRAME[term] - FRAME[term].mean())
    basis = model.solution.basis
    held = jaxmpl.fit(FRAME.assign(held=offset), others, offset="held", basis=basis, smoothing=model.smoothing)
    whole, part = (
        fit.loglik - fit.smoothing * jaxmpl.penalty(fit.solution.params.theta, basis) for fit in (model, held)
    )
    return 2 * float(whole - part)


@pytest.mark.parametrize("level", [0.8, 0.99])
def test_each_limit_is_where_the_likelihood_ratio_test_begins_to_reject(small, level):
    table = small.summary(level, interval="profile")
    for term, row in table.iterrows():
        statistics = [statistic_at(small, term, np.log(row[side])) for side in ("lower", "upper")]
        assert_allclose(statistics, stats.chi2.ppf(level, 1), rtol=1e-4)
        assert row["p"] == pytest.approx(stats.chi2.sf(statistic_at(small, term, 0.0), 1), rel=1e-6)
    unchanged = ["coef", "se", "z", "hazard_ratio"]
    pd.testing.assert_frame_equal(table[unchanged], small.summary(level)[unchanged])


def test_a_table_has_the_same_limits_in_any_units_and_says_what_they_are(small):
    row = small.summary(interval="profile").loc["b"]
    table = small.table(units={"b": 2}, digits=4, interval="profile")
    assert f"({row['lower'] ** 2:.4f} to {row['upper'] ** 2:.4f})" in str(table)
    assert "profile likelihood" in str(table)
    assert jaxmpl.table([small], units={"b": 2}, digits=4, interval="profile").equals(table)


@pytest.mark.slow
def test_the_odds_of_being_susceptible_get_a_likelihood_ratio_test():
    frame = mixtures.cured_frame()
    larger, smaller = (jaxmpl.fit(frame, "a + b", cure=formula, **mixtures.ROLES) for formula in ("year", "1"))
    table = larger.table(interval="profile")
    p = table.loc[table["Variable"] == "Odds of being susceptible: year", "p"].item()
    assert float(p) == pytest.approx(larger.likelihood_ratio_test(smaller)["p"].item(), abs=0.005)


def test_a_profile_is_refused_where_the_likelihood_is_not_to_be_had_or_trusted(small, tmp_path):
    small.save(tmp_path / "model.json")
    frame = FRAME.assign(site=np.arange(60) // 2, weight=np.linspace(0.5, 1.5, 60))
    refusals = {
        "needs the original data": jaxmpl.load(tmp_path / "model.json"),
        "cannot allow for clusters": jaxmpl.fit(frame, "a", cluster="site", covariance="bayesian"),
        "sampling weights": jaxmpl.fit(frame, "a", weights="weight"),
        "robust covariance": jaxmpl.fit(frame, "a", covariance="robust"),
    }
    for words, model in refusals.items():
        for method in (model.summary, model.table):
            with pytest.raises(DataError, match=words):
                method(interval="profile")
    with pytest.raises(DataError, match="Did you mean 'profile'"):
        small.summary(interval="profil")


def partial_likelihood_limits(frame, terms):
    """The 95% limits of each coefficient, from the profile of Cox's partial likelihood with Breslow's ties."""
    x = frame[terms].to_numpy(float)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    times = frame["left"].to_numpy()
    events = np.isfinite(frame["right"].to_numpy())
    at_risk = times >= times[events, None]

    def deviance(beta):
        return -2 * np.sum(x[events] @ beta - special.logsumexp(x @ beta, b=at_risk, axis=1))

    best = optimize.minimize(deviance, np.zeros(len(terms)))

    def excess(value, column):
        held = optimize.minimize(lambda others: deviance(np.insert(others, column, value)), np.delete(best.x, column))
        return held.fun - best.fun - stats.chi2.ppf(0.95, 1)

    limits = [
        [optimize.brentq(excess, best.x[column], best.x[column] + reach, (column,), xtol=1e-6) for reach in (-2, 2)]
        for column in range(len(terms))
    ]
    return np.array(limits) / frame[terms].std(ddof=0).to_numpy()[:, None]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "terms"), [("cathepsin", ["stage", "nodes", "cathepsin"]), ("veteran", ["karno", "age", "test_drug"])]
)
def test_the_limits_are_near_those_of_the_partial_likelihood(reference_dir, name, terms):
    frame = pd.read_csv(reference_dir / "data" / f"{name}.csv")
    table = jaxmpl.fit(frame, " + ".join(terms)).summary(interval="profile")
    gaps = np.log(table[["lower", "upper"]]).to_numpy() - partial_likelihood_limits(frame, terms)
    assert (np.abs(gaps) < 0.3 * table[["se"]].to_numpy()).all()
