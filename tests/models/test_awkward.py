import subprocess
import sys

import numpy as np
import pytest

import jaxmpl
from tests import samples
from tests.awkward import awkward, outcome


@pytest.mark.slow
def test_small_awkward_data_give_a_kkt_point_or_name_the_cause():
    """Only those with no strata, which share one compiled program."""
    cases = [awkward(seed) for seed in range(150) if seed % 5 < 4]
    outcomes = [outcome(*case) for case in cases]
    assert sum(text.startswith("converged") for text in outcomes) > len(outcomes) / 2
    assert any("infinite" in text for text in outcomes)


@pytest.mark.parametrize("seed", [88, 3009, 6315, 8967])
def test_very_uneven_knots_still_give_a_kkt_point(seed):
    assert outcome(*awkward(seed)).startswith("converged")


def test_work_past_the_memory_limit_is_refused(monkeypatch, model):
    monkeypatch.setenv("JAXMPL_MAX_MEMORY_GB", "0.1")
    with pytest.raises(jaxmpl.DataError, match=r"on 204 basis functions would need about 0\.3 GB"):
        jaxmpl.fit(samples.frame(n=60_000), "a + b + c", knots=200)
    with pytest.raises(jaxmpl.DataError, match="120 rows at 100,000 times"):
        model.predict(samples.frame(), np.linspace(0, 1, 100_000))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("bs(b, df=1000000)", {}, "limit is 500"),
        ("poly(b, 900)", {}, "limit is 500"),
        ("a", {"strata": "b"}, "limit is 100"),
    ],
)
def test_counts_past_their_limits_are_refused(formula, options, words):
    with pytest.raises(jaxmpl.DataError, match=words):
        jaxmpl.fit(samples.frame(), formula, **options)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on a process's data")
def test_under_a_memory_cap_a_wide_design_is_refused_before_it_is_built():
    code = """
import resource; resource.setrlimit(resource.RLIMIT_DATA, (1_500_000_000,) * 2)
import jaxmpl, numpy as np
rows = np.arange(1_000_000)
jaxmpl.fit({"left": rows + 1.0, "right": rows + 2.0, "site": rows % 400}, "C(site)")
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "DataError: 1,000,000 rows of 399 columns would need" in result.stderr and "is 1.5 GB" in result.stderr
