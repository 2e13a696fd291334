"""Models of several transitions that were saved earlier open with the answers that they gave, or are refused."""

import json
from pathlib import Path

import pandas as pd
import pytest

import jaxmpl
from jaxmpl.saving.document import checksum

SAVED = Path(__file__).parent / "saved"
NEW = pd.DataFrame({"exposed": [0, 1], "arm": ["control", "treated"], "age": [68, 72], "site": ["north", "south"]})


def answers():
    texts = []
    for name in ("illness", "causes"):
        model = jaxmpl.load(SAVED / f"version7_{name}.json")
        tables = [model.predict(NEW, [2, 4], kind, given=1) for kind in ("states", "incidence")]
        tables.append(model.time_in_states(NEW, 4))
        texts += [model.describe(details=True), *(table.to_csv(float_format="%.5g") for table in tables)]
    return "\n".join(texts)


def test_models_saved_in_version_7_give_the_answers_that_they_gave():
    assert answers() == (SAVED / "version7_state_answers.txt").read_text()


@pytest.mark.parametrize(
    "change",
    [
        {"structure": "a tree"},
        {"names": ["illness", "illness", "death_ill"]},
        {"names": ["a", "b", "c"]},
        {"covariance": [[1.0]]},
        {"transitions": []},
        {"size": None},
    ],
    ids=str,
)
def test_parts_that_do_not_fit_together_are_refused(tmp_path, change):
    document = json.loads((SAVED / "version7_illness.json").read_text())
    document["model"] |= change
    document["sha256"] = checksum(document["model"])
    (tmp_path / "model.json").write_text(json.dumps(document))
    with pytest.raises(jaxmpl.DataError, match="is damaged"):
        jaxmpl.load(tmp_path / "model.json")
