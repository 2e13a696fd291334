import mmap
import weakref

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import jaxmpl
from jaxmpl.batch.chunks import Finished
from jaxmpl.batch.collecting import Collector
from jaxmpl.batch.pages import Recycler
from jaxmpl.engine.solution import Boundary
from tests.samples import simple

FIELDS = {"x": ((64, 128, 3), np.dtype(float)), "none": ((64, 0), np.dtype("f4")), "codes": ((7,), np.dtype("i4"))}


def pages_of(array):
    while not isinstance(array, mmap.mmap):
        array = array.obj if isinstance(array, memoryview) else array.base
    return array


@given(st.lists(st.tuples(st.sampled_from([1, 3, 600]), st.booleans(), st.integers(0, 5)), min_size=1, max_size=30))
def test_a_record_starts_as_zeros_and_a_view_that_is_held_is_never_overwritten(steps):
    recycler, held = Recycler(), {}
    for mark, (rows, keep, dropped) in enumerate(steps, 1):
        fields = {
            "a": ((rows,), np.dtype("i4")),
            "none": ((rows, 0), np.dtype(float)),
            "b": ((rows, 2), np.dtype("f8")),
        }
        record = recycler.zeros(fields)
        assert {name: (array.shape, array.dtype) for name, array in record.items()} == fields
        for name in fields:
            assert not record[name].any()
            record[name][...] = mark
        if keep:
            held[mark] = record["b"][-1, ::-1]
        del record
        held.pop(mark - dropped, None)
        assert all((view == value).all() for value, view in held.items())


def test_pages_are_used_again_but_not_while_a_device_reads_them():
    recycler = Recycler()
    record = recycler.zeros(FIELDS)
    first = pages_of(record["x"])
    del record
    record = recycler.zeros(FIELDS)
    assert pages_of(record["x"]) is first

    record["x"][...] = 7
    on_device = jax.device_put(record["x"], jax.devices("cpu")[0])
    assert on_device.unsafe_buffer_pointer() == record["x"].ctypes.data
    del record
    assert pages_of(recycler.zeros(FIELDS)["x"]) is not first
    assert (np.asarray(on_device) == 7).all()


def test_idle_pages_go_when_the_size_changes_or_the_recycler_does():
    recycler = Recycler()
    large = weakref.ref(pages_of(recycler.zeros(FIELDS)["x"]))
    assert large() is not None
    held = recycler.zeros({"x": ((1,), np.dtype(float))})
    assert large() is None
    idle = weakref.ref(pages_of(recycler.zeros(FIELDS)["x"]))
    del recycler
    assert idle() is None and held["x"] == 0


def test_a_short_data_set_inherits_no_rows_from_an_earlier_chunk():
    long, short = simple(0, 120), simple(1, 90)
    solutions = jaxmpl.solve_many([long] * 640 + [short] * 70)
    np.testing.assert_allclose(solutions.loglik[640:], jaxmpl.solve(short).loglik, rtol=1e-10)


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
    )
    collector = Collector()
    for positions in np.array_split(rng.permutation(count), -(-count // chunk)):
        collector.add(Finished(positions, jax.tree.map(lambda leaf, at=positions: leaf[at], expected), 0, 0))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), collector.in_order(), expected)
