"""Each primitive in NumPy, against JAX's own result."""

import functools
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from jaxmpl.runtime.interpreter import translation
from jaxmpl.runtime.interpreter.blocks import Meter, OverBudget
from jaxmpl.runtime.interpreter.rules import elementwise

FLOATS = [np.float64, np.float32]
WHOLE = [np.int32, np.int64, np.int8, np.uint32]
MODES = ["clip", "fill", "promise_in_bounds"]


def edges(dtype):
    """Values at which implementations differ. XLA flushes subnormal numbers to zero, so there are none of those."""
    if dtype is bool:
        return np.array([False, True])
    if dtype in FLOATS:
        special = [np.nan, np.inf, -np.inf, 0.0, -0.0]
        return np.array([*special, 1, -1, 0.5, -0.5, 1.5, 2.5, -2.5, 0.3, -3, 7, 1e-4, 40.25, 3e9, -3e19], dtype)
    limits = np.iinfo(dtype)
    return np.array([limits.min, limits.max, *(n for n in (0, 1, -1, 2, 3, -3, 7, -7, 100) if n >= limits.min)], dtype)


def all_pairs(dtype, count=2):
    return [np.array(column) for column in zip(*itertools.product(edges(dtype), repeat=count), strict=True)]


def numbers(*shape, dtype=np.float64):
    values = np.random.default_rng(shape).normal(0, 5, shape)
    return (
        values > 0 if dtype is bool else np.asarray(values).astype(np.int64 if dtype in WHOLE else dtype).astype(dtype)
    )


def spoiled(*shape, dtype=np.float64):
    """With ties, and in a float a NaN and both infinities."""
    values = np.round(numbers(*shape)).astype(np.int64).astype(dtype)
    if dtype in FLOATS:
        values.flat[1:12:4] = np.array([np.nan, np.inf, -np.inf])[: len(values.flat[1:12:4])]
    return values


def translated(function, *operands):
    return translation.translate(jax.jit(function).trace(*operands).lojax.jaxpr)


def assert_as_jax(function, *operands, tolerance=50):
    """The same shapes, types and values, after a trip through the cache's pickle. No input changes."""
    originals = [np.copy(operand) for operand in operands]
    results = pickle.loads(pickle.dumps(translated(function, *operands))).run(operands, Meter())
    for result, expected in zip(results, jax.tree.leaves(jax.jit(function)(*operands)), strict=True):
        assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
        if result.dtype.kind == "f":
            slack = tolerance * np.finfo(result.dtype).eps
            np.testing.assert_allclose(result, expected, rtol=slack, atol=slack)
        else:
            np.testing.assert_array_equal(result, expected)
    for operand, original in zip(operands, originals, strict=True):
        np.testing.assert_array_equal(operand, original)


def each(functions):
    """One function that applies them all, so that XLA compiles once."""
    return lambda *operands: [function(*operands) for function in functions]


COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge, lax.max, lax.min]
ARITHMETIC = [lax.add, lax.sub, lax.mul, lax.div, lax.rem]
LOGIC = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
OF_FLOATS = [lax.neg, lax.abs, lax.sign, lax.floor, lax.ceil, lax.is_finite, lax.square, lax.sqrt, lax.rsqrt, lax.exp]
OF_FLOATS += [lax.expm1, lax.log, lax.log1p, lax.sin, lax.cos, lax.sinh, lax.cosh, lax.tanh, lax.asinh, lax.logistic]
OF_FLOATS += [lax.erf, lax.erfc, lax.lgamma, lax.stop_gradient, jnp.array]
# At zero, one release of JAX gives NaN and another an infinity.
OF_FLOATS += [lambda x: lax.digamma(jnp.where(x == 0, 2, x))]
OF_FLOATS += [functools.partial(lax.round, rounding_method=method) for method in lax.RoundingMethod]
POWERS = [functools.partial(lax.integer_pow, y=power) for power in (0, 1, 2, 3, 6)]
REDUCTIONS = [lax.reduce_sum, lax.reduce_prod, lax.reduce_max, lax.reduce_min]
CASES = {}


def add_elementwise(name, functions, operands):
    """On vectors, on empty arrays, and on scalars, which NumPy treats in another way."""
    function = each(functions)
    CASES[name] = function, operands
    CASES[f"{name}, empty"] = function, [operand[:0] for operand in operands]
    CASES[f"{name}, scalars"] = lambda *columns: lax.map(lambda row: function(*row), columns), operands


for dtype in FLOATS:
    add_elementwise(f"one {dtype.__name__}", [*OF_FLOATS, *POWERS, lambda x: x**-2], [edges(dtype)])
    add_elementwise(f"two {dtype.__name__}", [*COMPARISONS, *ARITHMETIC, lax.pow], all_pairs(dtype))
    add_elementwise(f"clamp {dtype.__name__}", [lax.clamp], all_pairs(dtype, 3))
    add_elementwise(f"whole power of {dtype.__name__}", [lax.pow], [edges(dtype), np.arange(-9, 10, dtype=np.int32)])
    orders, points = np.meshgrid([0, 1, 2, 3, -1, 0.5], [np.nan, 1e-3, 0.4, 1, 7.5, 300, 1e8])
    add_elementwise(f"polygamma {dtype.__name__}", [lax.polygamma], [x.ravel().astype(dtype) for x in (orders, points)])
for dtype in WHOLE:
    add_elementwise(f"two {dtype.__name__}", [*COMPARISONS, *ARITHMETIC, *LOGIC], all_pairs(dtype))
    add_elementwise(f"one {dtype.__name__}", [lax.neg, jnp.abs, lax.sign, lax.bitwise_not, *POWERS], [edges(dtype)])
add_elementwise("two bool", [*COMPARISONS, *LOGIC, lambda x, _: ~x], all_pairs(bool))
for dtype in (*FLOATS, *WHOLE, bool):
    casts = [functools.partial(lax.convert_element_type, new_dtype=to) for to in (*FLOATS, *WHOLE, bool)]
    add_elementwise(f"conversions of {dtype.__name__}", casts, [edges(dtype)])
add_elementwise(
    "selection",
    [
        lambda which, x: lax.select_n(which, x, -x, 2 * x),
        lambda which, x: lax.select_n(which % 2, x, -x),
        lambda which, x: jnp.where(which > 0, x, 0),
        lambda which, x: jnp.where(which > 0, x, x),
        lambda which, x: jnp.where(True, 1.0, x),
    ],
    [np.arange(19, dtype=np.int32) % 3, edges(np.float64)],
)

for dtype, shape in [*itertools.product([*FLOATS, np.int32, np.int8], [(3, 4, 5)]), (np.float64, (3, 0, 2))]:
    name, values = f"{dtype.__name__}{shape}", [spoiled(*shape, dtype=dtype)]
    every = itertools.product(REDUCTIONS, [(), (1,), (0, 2), (0, 1, 2)])
    CASES[f"reductions of {name}"] = each([functools.partial(f, axes=axes) for f, axes in every]), values
    every = itertools.product([lax.cumsum, lax.cumprod, lax.cummax, lax.cummin], [0, 1], [False, True])
    CASES[f"running {name}"] = each([functools.partial(f, axis=axis, reverse=back) for f, axis, back in every]), values
    every = itertools.product([jnp.argmax, jnp.argmin, jnp.sort, jnp.argsort], [0, 2])
    CASES[f"order of {name}"] = each([functools.partial(f, axis=axis) for f, axis in every]), values
    CASES[f"moves of {name}"] = (
        each(
            [
                lambda x: x.reshape(-1),
                lambda x: lax.reshape(x, (x.size,), (2, 0, 1)),
                lambda x: x.transpose(1, 2, 0)[::2, :, 1:],
                lambda x: x[1, ::-1],
                lambda x: jnp.concatenate([x, x[:1], x[:0]]),
                lambda x: jnp.stack([x, x], 2),
                lambda x: jnp.unstack(x, axis=2),
                lambda x: lax.split(x, [1, 0, 2]),
                lambda x: jnp.tile(x, (2, 1, 3)),
                lambda x: lax.pad(x, x.dtype.type(9), [(1, 2, 0), (2, 0, 2), (-1, -1, 1)]),
                lambda x: lax.broadcast_in_dim(x[:1], (4, 2, *x.shape[1:], 3), (0, 2, 3)),
                lambda x: lax.broadcasted_iota(x.dtype, x.shape, 1) + x,
                lambda x: jnp.empty_like(x).at[:].set(x),
                lambda x: checkpoint_name(x, "kept"),
            ]
        ),
        values,
    )
for dtype, length in itertools.product([bool, np.int32], [0, 3]):
    bitwise = [functools.partial(f, axes=(1,)) for f in (lax.reduce_and, lax.reduce_or, lax.reduce_max, lax.reduce_min)]
    CASES[f"all and any of {length} {dtype.__name__}"] = each(bitwise), [numbers(6, length, dtype=dtype)]
for dtype in (*FLOATS, np.int32):
    keys = [spoiled(40, dtype=dtype), numbers(40, dtype=np.int32), np.arange(40)]
    CASES[f"sort by two {dtype.__name__}"] = lambda *keys: lax.sort(keys, num_keys=2), keys
    searches = [functools.partial(jnp.searchsorted, side=side) for side in ("left", "right")]
    CASES[f"search of {dtype.__name__}"] = each(searches), [np.sort(edges(dtype)), edges(dtype)]
    for k in (0, 1, 4):
        products = ["bik,bkj->bij", "bik,bkj->ij", "bik,bkj->jbi", "bik,ckj->cjbi", "bik,bkj->bk"]
        functions = [functools.partial(jnp.einsum, product) for product in products]
        functions += [lambda x, y: x[0, 0] @ y[0, :, 0], lambda x, y: lax.dot_general(x, y, (((), ()), ((), ())))]
        factors = [spoiled(2, 3, k, dtype=dtype), spoiled(2, k, 5, dtype=dtype)]
        CASES[f"products over {k} {dtype.__name__}"] = each(functions), factors

PLACES = np.array([0, 3, -1, 4, -5, 99, 2, 2, -(2**31), 2**31 - 1], np.int32)


def windows_at(x, start):
    raw = {"allow_negative_indices": False}
    return [
        lax.dynamic_slice(x, (start, 1 - start, start), (2, 3, 5), **raw),
        lax.dynamic_slice(x, (start, start, start), (1, 0, 1)),
        lax.dynamic_update_slice(x, -x[:2, :, :1], (start, start, start), **raw),
    ]


def reads(x, places, mode):
    return [
        x.at[places].get(mode=mode),
        x.at[places, :, places[::-1]].get(mode=mode),
        x.at[1:3, places.reshape(2, -1)].get(mode=mode),
        x.at[places[:0]].get(mode=mode),
        x.at[places[3], 1:].get(mode=mode),
        jax.vmap(lambda row, place: row.at[place].get(mode=mode), (2, 0))(x, places[:5]),
    ]


def writes(x, places, mode):
    """Only the places of a `set` are distinct, since JAX does not say which of two updates it keeps."""
    combined = [
        getattr(x.at[index], how)(x[0, 0, 0] + 2, mode=mode)
        for how in ("add", "subtract", "multiply", "max", "min")
        for index in (places, (slice(1, 3), places, places[::-1]), places[:0])
    ]
    in_lanes = jax.vmap(lambda row, place: row.at[place].set(7, mode=mode))(x, places[2:6])
    return [*combined, in_lanes, x.at[places[4:7:2]].set(x[:2], mode=mode), x.at[places[1], 1:].set(3, mode=mode)]


for dtype in (*FLOATS, np.int32):
    operands = [spoiled(4, 4, 5, dtype=dtype), PLACES]
    CASES[f"windows of {dtype.__name__}"] = lambda x, at: lax.map(functools.partial(windows_at, x), at), operands
    CASES[f"many windows of {dtype.__name__}"] = jax.vmap(windows_at, (None, 0)), operands
    lanes = [spoiled(10, 4, 4, 5, dtype=dtype), PLACES]
    CASES[f"windows of many {dtype.__name__}"] = jax.vmap(windows_at), lanes
    CASES[f"one window of many {dtype.__name__}"] = jax.vmap(windows_at, (0, None)), [lanes[0], PLACES[1]]
for mode, dtype in zip(MODES, (np.float32, np.float64, np.int32), strict=True):
    CASES[f"gather to {mode}"] = functools.partial(reads, mode=mode), [spoiled(4, 4, 5, dtype=dtype), PLACES]
    CASES[f"scatter to {mode}"] = functools.partial(writes, mode=mode), [spoiled(4, 4, 5, dtype=dtype), PLACES]
CASES["gather of whole numbers to fill"] = functools.partial(reads, mode="fill"), [spoiled(4, 4, 5, dtype=int), PLACES]
CASES["unsigned places"] = lambda x, at: [x[at], x.at[at].add(1)], [numbers(4), PLACES.astype(np.uint32)]


def halvings(x, limit):
    """The limit's square is the same in every pass, and the branch must keep its own work."""

    def step(state):
        count, value = state
        return count + 1, lax.cond(count % 2 == 0, lambda: value / 2, lambda: value / 3 + 0 * limit)

    return lax.while_loop(lambda state: state[1] > limit**2, step, (0, x))


def scans(x, rate):
    def step(carry, row):
        first, second = carry
        return (second + rate * row, first), {"sum": first.sum(), "rate": jnp.full(2, rate)}

    start = jnp.zeros(x.shape[1]), jnp.ones(x.shape[1])
    return [lax.scan(step, start, x), lax.scan(step, start, x, reverse=True, unroll=2), lax.scan(step, start, x[:0])]


@jax.custom_vjp
def with_own_pullback(x):
    return x * x


with_own_pullback.defvjp(lambda x: (x * x, x), lambda x, cotangent: (2 * x * cotangent,))


def switches(index, x):
    return lax.switch(index, [lambda: x + 1, lambda: jnp.zeros_like(x), lambda: x])


def with_calls(x):
    return jnp.sum(jax.checkpoint(jax.nn.relu)(x) * with_own_pullback(x) * x + jax.jit(jnp.sin)(x))


LIMITS = np.array([0.1, 30, 1e-5, np.nan])
CASES |= {
    "while": (lambda x, limits: lax.map(functools.partial(halvings, x), limits), [np.float64(100), LIMITS]),
    "while in lanes": (jax.vmap(halvings, (None, 0)), [np.float64(100), LIMITS]),
    "scan": (scans, [numbers(5, 3), np.float64(0.5)]),
    "scan backwards": (jax.grad(lambda x: scans(x, 0.5)[0][1]["sum"] @ x[:, 0]), [numbers(5, 3)]),
    "switch": (lambda at, x: lax.map(lambda index: switches(index, x), at), [PLACES, numbers(3)]),
    "switch in lanes": (jax.vmap(switches, (0, None)), [PLACES, numbers(3)]),
    "switch on a constant": (functools.partial(switches, np.int32(7)), [numbers(3)]),
    "calls": (each([with_calls, jax.grad(with_calls)]), [numbers(4)]),
    "platforms": (lambda x: lax.platform_dependent(x, tpu=jnp.cbrt, cpu=jnp.exp, default=jnp.log), [numbers(3)]),
    "constants": (lambda x: [jnp.arange(5000.0) * 2, np.eye(3), 1, x, x], [numbers(2)]),
}
add_elementwise("bits", [lambda x: lax.bitcast_convert_type(x, np.int64)], [numbers(4)])
if hasattr(lax, "polynomial"):
    CASES["polynomial"] = lambda x, y: lax.polynomial(x, [0.5, y, -2.0]), [numbers(4), numbers(4)]


@pytest.mark.parametrize("name", CASES)
def test_numpy_gives_what_jax_gives(name):
    function, operands = CASES[name]
    assert_as_jax(function, *operands)


def primitives_of(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jax.tree.leaves(equation.params, is_leaf=lambda value: hasattr(value, "eqns")):
            yield from primitives_of(inner) if hasattr(inner, "eqns") else ()


def test_the_cases_have_every_primitive_that_has_a_rule():
    traces = (jax.jit(function).trace(*operands).lojax.jaxpr for function, operands in CASES.values())
    tried = {name for jaxpr in traces for name in primitives_of(jaxpr)}
    known = {*elementwise.RULES, *translation._SHAPED_RULES, *translation._CALLS, "while", "scan", "cond"}
    # An empty array has no values to compare, and JAX 0.10 has no primitive for a polynomial.
    assert known - tried <= {"empty", "empty2", *([] if hasattr(lax, "polynomial") else ["polynomial"])}


def test_a_zero_keeps_its_sign():
    zeros = np.array([0.0, -0.0])
    functions = [lax.sign, lax.neg, lax.round, lax.abs, lax.floor, lax.sqrt]
    assert_as_jax(lambda x: [1 / function(x) for function in functions], zeros)


@settings(max_examples=60)
@given(st.data())
def test_any_gather_and_its_transpose(data):
    """Each axis is picked from, follows an axis of the indices, or is only sliced."""
    shape = data.draw(st.lists(st.integers(1, 4), min_size=1, max_size=4))
    roles = [data.draw(st.sampled_from(["picked", "picked", "following", "sliced"])) for _ in shape]
    following = [axis for axis, role in enumerate(roles) if role == "following"]
    picked = data.draw(st.permutations([axis for axis, role in enumerate(roles) if role == "picked"]))
    sizes = [1 if axis in following else data.draw(st.integers(1, length)) for axis, length in enumerate(shape)]
    narrow = [axis for axis, size in enumerate(sizes) if size == 1 and axis not in following]
    collapsed = [axis for axis in narrow if data.draw(st.booleans())]
    batch_axes = data.draw(st.permutations([*following, *[None] * data.draw(st.integers(0, 2))]))
    batch = [2 if axis is None else shape[axis] for axis in batch_axes]
    kept = len(shape) - len(following) - len(collapsed)
    offsets = sorted(data.draw(st.permutations(range(len(batch) + kept)))[:kept])
    parts = offsets, collapsed, picked, following, [batch_axes.index(axis) for axis in following]
    how = {"mode": data.draw(st.sampled_from(["clip", "fill"])), "fill_value": -99.0}

    def there_and_back(x, places):
        dimensions = lax.GatherDimensionNumbers(*map(tuple, parts))
        windows, pullback = jax.vjp(lambda x: lax.gather(x, places, dimensions, sizes, **how), x)
        return windows, pullback(windows)

    places = np.random.default_rng(shape).integers(-1, 4, (*batch, len(picked)))
    assert_as_jax(there_and_back, numbers(*shape), places)


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (jnp.cbrt, "cbrt"),
        (lambda x: lax.exp(x, accuracy=lax.Tolerance(ulps=2)), "accuracy"),
        (lambda x: x.astype(jnp.bfloat16), "bfloat16"),
        (lambda x: x * 1j, "complex"),
        (lambda x: x.at[jnp.arange(2)].apply(jnp.sin), "applies a function"),
        (lambda x: lax.dot(x.astype(np.float32), x.astype(np.float32), preferred_element_type=float), "a product"),
        (lambda x: jax.debug.print("{}", x), "debug"),
    ],
)
def test_what_has_no_rule_is_refused(function, named):
    with pytest.raises((NotImplementedError, TypeError), match=named):
        translated(function, numbers(3))


def test_a_parameter_that_a_later_jax_may_add_is_refused_for_every_primitive():
    refused = set()
    for function, operands in CASES.values():
        closed = jax.jit(function).trace(*operands).lojax.jaxpr
        for equation in (equation for equation in closed.eqns if equation.primitive.name not in refused):
            equation.params["novel"] = None
            try:
                with pytest.raises((NotImplementedError, TypeError), match="novel"):
                    translation.translate(closed)
            finally:
                del equation.params["novel"]
            refused.add(equation.primitive.name)
    assert {"add", "jit", "scan", "cond", "gather", "broadcast_in_dim", "dot_general"} <= refused


def test_results_cannot_change_the_program_or_follow_the_inputs():
    values = np.ones(3)
    same, constant = translated(lambda x: [x, jnp.arange(3.0)], values).run([values], Meter())
    values[:] = 5
    assert same.tolist() == [1, 1, 1] and not constant.flags.writeable


def test_a_loop_stops_at_its_budget():
    forever = translated(lambda x: lax.while_loop(lambda x: x > 0, lambda x: x + 1, x), np.float64(1))
    with pytest.raises(OverBudget):
        forever.run([np.float64(1)], Meter(budget=1e6))


def test_numpys_own_settings_neither_matter_nor_change():
    with np.errstate(all="raise"):
        before = np.geterr(), np.getbufsize()
        assert_as_jax(lambda x: [1 / x, jnp.log(-jnp.ones(2))], np.zeros(2))
        assert (np.geterr(), np.getbufsize()) == before


def test_a_branch_that_is_written_for_numpy_comes_before_the_cpus():
    def choice(x):
        return lax.platform_dependent(x, cpu=jnp.exp, numpy=jnp.negative, default=jnp.log)

    assert translated(choice, np.ones(1)).run([np.ones(1)], Meter()) == [-1]
