import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxmpl
from jaxmpl.batch.chunks import Finished
from jaxmpl.batch.collecting import Collector, put_in_order
from jaxmpl.engine.solution import Boundary
from tests.samples import frame, simple


def test_a_short_data_set_inherits_no_rows_from_an_earlier_chunk():
    long, short = simple(0, 120), simple(1, 90)
    solutions = jaxmpl.solve_many([long] * 640 + [short] * 70)
    np.testing.assert_allclose(solutions.loglik[640:], jaxmpl.solve(short).loglik, rtol=1e-10)


def test_the_models_of_groups_own_arrays_that_can_be_written_to(monkeypatch):
    monkeypatch.setenv("JAXMPL_COMPILE", "always")
    models = jaxmpl.fit_many(frame(n=240).assign(group=np.arange(240) % 2), "a + b + c", by="group")
    arrays = [leaf for leaf in jax.tree.leaves(models[0].solution) if isinstance(leaf, np.ndarray)]
    assert arrays
    assert all(array.flags.writeable for array in arrays)


@given(st.integers(1, 60), st.integers(1, 300), st.integers(1, 64))
def test_results_that_arrive_in_any_order_come_back_whole(size, count, chunk):
    rng = np.random.default_rng([size, count])
    half, vector, scalar = rng.normal(size=(count, size, size)), rng.normal(size=(count, size)), rng.normal(size=count)
    params, boundary = jaxmpl.Params(vector[:, :0], vector), Boundary(vector + 1, vector + 2)
    expected = jaxmpl.Solution(
        params,
        None,
        scalar,
        scalar + 1,
        scalar + 2,
        half + half.mT,
        scalar > 0,
        *[np.arange(count)] * 3,
        boundary,
        -vector,
        vector[:, :1],
    )
    chunks = [
        Finished(positions, jax.tree.map(lambda leaf, at=positions: leaf[at], expected), 0, 0)
        for positions in np.array_split(rng.permutation(count), -(-count // chunk))
    ]
    collector = Collector()
    for finished in chunks:
        collector.add(finished)
    for ordered in (collector.in_order(), put_in_order(chunks, count)):
        jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), ordered, expected)
