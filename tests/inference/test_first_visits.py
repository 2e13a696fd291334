"""A hazard at a time when many have had the event, and no one has been seen, comes with a warning."""

import numpy as np
import pandas as pd
import pytest

import jaxmpl
from tests.laws.methods import reloaded


def seen_at(visits):
    """Synthetic times with a median of 2."""
    times = np.random.default_rng(0).exponential(2 / np.log(2), 400)
    edges = np.r_[0, visits, np.inf]
    places = np.searchsorted(edges, times)
    return pd.DataFrame({"left": edges[places - 1], "right": edges[places]})


def test_a_hazard_before_a_late_first_visit_gets_a_warning_and_a_later_one_does_not():
    model = jaxmpl.fit(seen_at([2, 3, 4, 5]), "1")
    for own in (model, reloaded(model)):
        with pytest.warns(jaxmpl.DataWarning, match="before 2, by which many had had the event"):
            own.baseline(1)
        assert own.baseline([2, 3])["estimate"].to_numpy() == pytest.approx(np.log(2) / 2, rel=0.3)


def test_an_early_first_visit_needs_no_warning():
    assert jaxmpl.fit(seen_at([0.1, 1, 2, 3]), "1").baseline(0.05)["estimate"].item() > 0
