import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

from jaxmpl.datasets import simulate_causes, simulate_cohort


def assert_share_is_near(happened, chance):
    error = np.sqrt(chance * (1 - chance) / len(happened))
    assert happened.mean() == pytest.approx(chance, abs=3 * error)


@pytest.mark.parametrize("simulate", [simulate_cohort, simulate_causes])
def test_the_seed_decides_the_table(simulate):
    pd.testing.assert_frame_equal(simulate(50, seed=1), simulate(50, seed=1))
    assert not simulate(50, seed=1).equals(simulate(50, seed=2))


def test_nobody_in_the_cohort_is_seen_after_their_end():
    cohort = simulate_cohort(20_000)
    last_seen = cohort["right"].where(np.isfinite, cohort["left"])
    assert (cohort["left"] < cohort["right"]).all()
    assert (last_seen <= cohort["end"]).all()
    assert (last_seen < cohort["end"])[cohort["died"] == 1].all()


@pytest.mark.parametrize(("exposed", "age"), [(0, 70), (1, 70), (0, 78)])
def test_the_cohort_dies_as_its_docstring_states(exposed, age):
    illness_scale = 0.02 * 1.05 ** (age - 70)
    death_ratio = 2**exposed * 1.08 ** (age - 70)

    def well(time):
        return np.exp(-illness_scale * time**1.5 - 0.015 * death_ratio * time**1.3)

    def ill_at_8_since(onset):
        survives = np.exp(-0.2 * death_ratio * (8**1.3 - onset**1.3))
        return well(onset) * 1.5 * illness_scale * onset**0.5 * survives

    alive = well(8) + quad(ill_at_8_since, 0, 8)[0]
    group = simulate_cohort(200_000).query(f"exposed == {exposed} and age == {age}")
    assert_share_is_near(group["end"] > 8, alive)


@pytest.mark.parametrize(("arm", "age"), [("control", 60), ("treated", 60), ("control", 75)])
def test_the_implants_loosen_as_their_docstring_states(arm, age):
    infection_scale = 0.1 * 1.03 ** (age - 60)
    loosening_scale = 0.04 * 0.5 ** (arm == "treated") * 0.98 ** (age - 60)

    def density(time):
        event_free = np.exp(-infection_scale * time**0.8 - loosening_scale * time**1.7)
        return event_free * 1.7 * loosening_scale * time**0.7

    group = simulate_causes(200_000).query(f"arm == '{arm}' and age == {age}")
    assert (group["cause"].isna() == np.isinf(group["right"])).all()
    # The last visit is at five years on average.
    assert_share_is_near(group["cause"] == "loosening", quad(density, 0, 5)[0])
