import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmpl
from tests import samples

NAMES = ["<b>x</b>", "[0,1) mm", "$5_$", "_a\x1b[31m"]
KINDS = ["hazard", "standardized", "turnbull", "forest", "intervals", "basis"]
KINDS += ["martingale", "deviance", "cox_snell", "score", "dfbeta"]


def drawn(model, kind, **options):
    ax = Figure().add_subplot()
    assert model.plot(kind, ax, **options) is ax and ax.get_xlabel() and ax.get_ylabel()
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


@pytest.fixture(scope="module")
def named():
    return jaxmpl.fit(samples.frame().assign(**{"$g^$": np.resize(NAMES, 120)}), "`$g^$`")


@pytest.mark.parametrize("kind", KINDS)
def test_every_plot_draws_its_data_on_labelled_axes(rich_model, kind):
    limits = drawn(rich_model, kind).dataLim
    assert np.isfinite(limits.bounds).all() and limits.width > 0 and limits.height > 0


def test_curves_by_group_hold_the_other_covariates_at_their_means(model):
    rows = samples.frame()[["a", "b", "c"]].mean().to_frame().T.iloc[[0, 0]].assign(a=[0, 1])
    for options in ({"by": "a"}, {"newdata": rows}):
        ax = drawn(model, "survival", **options)
        times, values = ax.lines[1].get_data()
        np.testing.assert_allclose(values, model.predict(rows[1:], times).estimate)
        assert [text.get_text() for text in ax.get_legend().texts[:2]] == ["0", "1"]


def test_the_forest_plot_shows_the_table(model):
    ax, table = drawn(model, "forest", level=0.9), model.summary(0.9)
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], table[["lower", "upper"]])
    np.testing.assert_allclose(ax.lines[1].get_xdata(), table.hazard_ratio)


def test_turnbulls_curve_lies_over_the_mean_fitted_curve_of_the_same_rows(model):
    frame, ax = samples.frame(), drawn(model, "turnbull", by="a")
    times, fitted = ax.lines[1].get_data()
    curves = model.predict(frame[frame.a == 1], times).estimate.to_numpy().reshape(-1, len(times))
    np.testing.assert_allclose(fitted, curves.mean(axis=0))
    np.testing.assert_allclose(ax.lines[3].get_ydata()[2::2], jaxmpl.turnbull(frame[frame.a == 1]).survival)


def test_residuals_are_drawn_against_a_covariate(model):
    points = drawn(model, "martingale", against="b").collections[0].get_offsets()
    np.testing.assert_allclose(points, np.c_[samples.frame().b, model.residuals()])


@pytest.mark.parametrize("kind", ["survival", "standardized", "turnbull", "forest", "dfbeta"])
def test_names_stay_text_in_plots(named, kind):
    ax = drawn(named, kind, **{} if kind in ("forest", "dfbeta") else {"by": "$g^$"})
    texts = ax.get_yticklabels() if kind == "forest" else ax.get_legend().texts
    assert not any(text.get_parse_math() for text in texts)
    for name in ("<b>x</b>", "[0,1) mm", r"_a\x1b[31m"):
        assert any(name in text.get_text() for text in texts)


def test_names_stay_text_in_a_terminal_and_in_a_notebook(named):
    text, page = str(named), named._repr_html_()
    assert "[T.<b>x</b>]" in text and "[T.[0,1) mm]" in text and "\x1b" not in text + page
    assert "<table" in page and "&lt;b&gt;x&lt;/b&gt;" in page and "<b>" not in page
    assert page.count("$") == page.count("<span>$</span>") > 0 and f"{named.coef.iloc[0]:#.4g}" in page


def test_an_option_that_does_not_apply_is_refused(model):
    with pytest.raises(jaxmpl.DataError, match="takes no options"):
        model.plot("forest", by="a")
    with pytest.raises(jaxmpl.DataError, match="Did you mean 'forest'"):
        model.plot("forrest")
