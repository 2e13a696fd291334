"""Saved models with a frailty or a cure."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxmpl
from jaxmpl import DataError
from jaxmpl.saving.document import checksum
from tests import mixtures
from tests.saving.test_document import SAVED, round_trip

FRAMES = {"frailty": mixtures.shared_frame(), "cure": mixtures.cured_frame()}
OPTIONS = {"frailty": {"frailty": "g"}, "cure": {"cure": "s + center(year)"}}


def answers(model, kind):
    new = FRAMES[kind][:2]
    among = {"frailty": 2} if kind == "frailty" else {"susceptible": True}
    tables = [model.predict(new, [0.5, 1.2]), model.predict(new, [0.5], "hazard", **among), model.quantile(new, 0.2)]
    tables += [model.cure.fraction(new), model.cure.fraction()] if kind == "cure" else []
    figures = pd.concat(tables)[["estimate", "se", "lower", "upper"]].to_numpy().ravel().tolist()
    return {"printed": str(model), "figures": [*figures, model.log_likelihood(new)]}


@pytest.mark.parametrize("kind", FRAMES)
def test_it_gives_the_same_answers_after_saving(kind, tmp_path):
    model = jaxmpl.fit(FRAMES[kind], "a + b", **OPTIONS[kind], **mixtures.ROLES)
    loaded = round_trip(model, tmp_path)
    assert answers(loaded, kind) == answers(model, kind)
    if kind == "frailty":
        assert "g40" not in (tmp_path / "model.json").read_text()
        assert (loaded.frailty.p, loaded.frailty.upper) == (model.frailty.p, model.frailty.upper)
        with pytest.raises(DataError, match="needs the original data"):
            loaded.frailty.posterior()
        with pytest.raises(DataError, match="only the 95% interval"):
            loaded.frailty.interval(0.9)


@pytest.mark.parametrize("kind", FRAMES)
@pytest.mark.parametrize(("version", "figures"), [(4, "answers"), (6, "law_answers"), (7, "answers")])
def test_a_model_saved_in_each_version_opens_whole(kind, version, figures):
    found = answers(jaxmpl.load(SAVED / f"version{version}_{kind}.json"), kind)
    expected = json.loads((SAVED / f"version{version}_{figures}.txt").read_text())[kind]
    assert expected["finding"] in found["printed"]
    np.testing.assert_allclose(found["figures"], expected["figures"], rtol=1e-8)


@pytest.mark.parametrize(
    ("kind", "damage"),
    [
        ("frailty", lambda model: model.update(frailty=None)),
        ("frailty", lambda model: model["solution"]["row_model"].update(frailty=1)),
        ("frailty", lambda model: model["solution"]["row_model"]["frailty"].update(nodes=10**9)),
        ("cure", lambda model: model.update(cure=None)),
        ("cure", lambda model: model["cure"].update(center=[1])),
        ("cure", lambda model: model["solution"]["row_model"]["cure"].update(horizon=None)),
        ("cure", lambda model: model["cure"]["covariates"]["recipe"]["terms"].append([["open('x')", "python"]])),
    ],
)
def test_parts_that_do_not_fit_together_are_refused(tmp_path, kind, damage):
    document = json.loads((SAVED / f"version4_{kind}.json").read_text())
    damage(document["model"])
    (tmp_path / "model.json").write_text(json.dumps(document | {"sha256": checksum(document["model"])}))
    with pytest.raises(DataError, match=r"damaged|cannot be used"):
        jaxmpl.load(tmp_path / "model.json")
