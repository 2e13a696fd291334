"""The steps from each earlier version of a saved model's format to the next."""

from typing import Any

from jaxmpl.saving.covariates import covariates_from_version_1

SavedModel = dict[str, Any]


def _from_version_1(model: SavedModel) -> SavedModel:
    """Version 1 knew only proportional hazards, and took every stratum to be followed from first knot to last."""
    added = {"row_model": {"kind": "rows", "family": {"kind": "hazards"}}, "extra": {}, "penalty_smoothing": []}
    knots = model["solution"]["basis"]["knots"]
    return model | {
        "solution": model["solution"] | added,
        "covariates": covariates_from_version_1(model["covariates"]),
        "follow_up": [[knots[0], knots[-1]]] * max(len(model["strata_levels"]), 1),
        "clusters": None,
    }


def _from_version_2(model: SavedModel) -> SavedModel:
    """Version 2 had only ordinary terms, and no history."""
    return model | {"expansion": None, "tracking": None}


def _from_version_3(model: SavedModel) -> SavedModel:
    """Version 3 had no frailty and no cure."""
    return model | {"frailty": None, "cure": None}


def _from_version_4(model: SavedModel) -> SavedModel:
    """Version 4 had no labels, and did not count the subjects at each level."""
    return model | {"labels": {}, "tallies": None}


def _from_version_5(model: SavedModel) -> SavedModel:
    """Version 5 had no tail on its default basis. It still has none, so that it gives the answers that it gave."""
    tallies = model["tallies"] and model["tallies"] | {"joined": False}
    return model | {"tallies": tallies, "reaches": {}, "infinite": None}


def _from_version_6(model: SavedModel) -> SavedModel:
    """Version 6 had an entry for each law. Its frailty had no `entry`, and so takes the default."""
    law: dict[str, Any] = {"shared_by": None, "formula": None, "record": {}}
    frailty = model["frailty"]
    if frailty is not None:
        law["shared_by"] = frailty["column"]
        law["record"] = {name: frailty[name] for name in ("statistic", "interval")}
    cure = model["cure"]
    if cure is not None:
        law["formula"] = {"keyword": "cure"} | {name: cure[name] for name in ("formula", "center", "covariates")}
        law["record"] = {name: cure[name] for name in ("plateau", "share", "gradient")}
    tallies = model["tallies"] and model["tallies"] | {"law_ones": model["tallies"]["cure_ones"]}
    return model | {"law": law, "tallies": tallies}


def _from_version_7(model: SavedModel) -> SavedModel:
    """Version 7 had no unit of time, and no Firth's penalty."""
    return model | {"time_unit": None, "firth": False, "profiles": None}


def _from_version_8(model: SavedModel) -> SavedModel:
    """Version 8 had no lasso, and did not name the column of the clusters."""
    return model | {"selection": None, "cluster": None}


def _from_version_9(model: SavedModel) -> SavedModel:
    """Version 9 had only events that were seen directly, and did not say when the first visits were."""
    return model | {"scheme": None, "unseen_until": 0.0}


_STEPS = (
    _from_version_1,
    _from_version_2,
    _from_version_3,
    _from_version_4,
    _from_version_5,
    _from_version_6,
    _from_version_7,
    _from_version_8,
    _from_version_9,
)
VERSION = len(_STEPS) + 1


def migrated(model: SavedModel, version: int) -> SavedModel:
    """Return a model that was saved in this version of the format, as the present `VERSION` has it."""
    for step in _STEPS[version - 1 :]:
        model = step(model)
    return model
