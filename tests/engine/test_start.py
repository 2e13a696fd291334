import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxmpl.engine.options import checked_options
from jaxmpl.engine.prepare import prepare
from jaxmpl.engine.start import count_events, crude_theta
from tests import oracle
from tests.samples import simple


@jax.jit
def starts(data):
    basis, objective, _, _, start = prepare(data, checked_options("mspline", 5, 3, 0.0, None, "bayesian"))
    units = objective.units.params.theta[0]
    counts = count_events(objective)
    return basis.knots, units * crude_theta(counts, counts.events.mean())[0], units * start.position[3:]


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.25, 0.5]))
def test_the_start_is_inside_the_bounds_and_likelier_than_the_life_table(seed, exact):
    data = simple(seed, exact=exact)
    knots, crude, start = jax.device_get(starts(data))
    before, after = (oracle.row_logliks(np.zeros(3), theta, data, knots).sum() for theta in (crude, start))
    assert (start > 0).all() and after > before
