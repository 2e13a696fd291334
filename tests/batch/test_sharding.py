"""JAX's own ways to spread work over devices, on forced host devices. Each case runs this file as a script."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpl
from tests import samples


def stacked(sets):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *sets)


def beta_of(data, **options):
    return jaxmpl.solve(data, **{"knots": 3, "smoothing": "reml"} | options).params.beta


def in_shards(function, mesh, **options):
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=jax.P("fits"), out_specs=jax.P("fits"), **options))


def placed(batch, mesh):
    return jax.device_put(batch, jax.NamedSharding(mesh, jax.P("fits")))


def vmap_on_a_mesh(sets, mesh):
    found = jax.vmap(beta_of)(placed(stacked(sets), mesh))
    assert found.addressable_shards[0].data.shape == (2, 3)
    yield found, [beta_of(data) for data in sets]


def in_shard_map(sets, mesh):
    yield in_shards(jax.vmap(beta_of), mesh)(placed(stacked(sets), mesh)), [beta_of(data) for data in sets]


def defaults_from_arrays(sets, mesh):
    batch = placed(stacked(sets), mesh)
    arrays, expected = (batch.left, batch.right, batch.x), [jaxmpl.solve(data).params.beta for data in sets]
    each = jax.vmap(lambda *own: jaxmpl.solve(jaxmpl.Observations(*own)).params.beta)
    yield jax.jit(each)(*arrays), expected
    yield in_shards(each, mesh)(*arrays), expected
    with jax.set_mesh(mesh):
        yield jax.jit(jax.vmap(jaxmpl.solve))(batch).params.beta, expected
    yield jax.jit(jaxmpl.solve_many)(batch).params.beta, expected
    yield in_shards(jaxmpl.solve_many, mesh)(batch).params.beta, expected
    yield jaxmpl.solve_many(batch).params.beta, expected


def gradients(sets, mesh):
    """In each data set's own covariates, and in a λ that all share."""

    def total(x, smoothing, batch):
        def one(x, data):
            return jnp.sum(beta_of(jaxmpl.Observations(data.left, data.right, x), smoothing=smoothing) ** 2)

        return jnp.sum(jax.vmap(one)(x, batch))

    def summed(x, smoothing, batch):
        return jax.lax.psum(total(x, smoothing, batch), "fits")

    batch, spread = stacked(sets), placed(stacked(sets), mesh)
    expected = jax.jit(jax.grad(total, (0, 1)))(batch.x, 0.01, batch)
    sharded = jax.shard_map(summed, mesh=mesh, in_specs=(jax.P("fits"), jax.P(), jax.P("fits")), out_specs=jax.P())
    with jax.set_mesh(mesh):
        for function in (total, sharded):
            yield from zip(jax.jit(jax.grad(function, (0, 1)))(spread.x, 0.01, spread), expected, strict=True)


def other_models(sets, mesh):
    rows = np.arange(120)
    history = jaxmpl.History(np.r_[rows, rows], np.repeat([0, 0.4], 120), np.cos(np.arange(240)))
    for fields, options in [
        ({"cluster": rows // 4}, {"frailty": "gamma", "covariance": "robust"}),
        ({"history": history}, {"family": "odds"}),
        ({}, {"solver": jaxmpl.NewtonMI(max_iterations=5), "smoothing": 0.01}),
        ({}, {"smoothing": "adaptive"}),
        (
            {},
            {"basis": jaxmpl.MSpline([0, 0.5, 1, 9]), "knots": None, "penalties": [jaxmpl.Penalty([1, 2], np.eye(2))]},
        ),
        ({"strata": rows % 2}, {"cure": True}),
    ]:
        own = [samples.changed(data, **fields) for data in sets]
        found = in_shards(jax.vmap(lambda data, options=options: beta_of(data, **options)), mesh)
        yield found(placed(stacked(own), mesh)), [beta_of(data, **options) for data in own]


def lbfgs(sets, mesh):
    def fit(data):
        return beta_of(data, solver=jaxmpl.LBFGS(max_iterations=5), smoothing=0.01)

    with pytest.raises(jaxmpl.DataError, match="needs `check_vma=False`"):
        in_shards(jax.vmap(fit), mesh)(placed(stacked(sets), mesh))
    yield in_shards(jax.vmap(fit), mesh, check_vma=False)(placed(stacked(sets), mesh)), list(map(fit, sets))


def two_axes(sets, mesh):
    """The result must not be typed as varying along an axis that the data do not use."""
    yield from in_shard_map(sets, jax.make_mesh((2, 2), ("fits", "other")))


@pytest.mark.parametrize(
    "cases",
    [
        "vmap_on_a_mesh in_shard_map",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("defaults_from_arrays", "gradients", "other_models", "lbfgs", "two_axes")
        ),
    ],
)
def test_sharded_fits_equal_those_on_one_device(request, cases):
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, "-m", "tests.batch.test_sharding", *cases.split()]
    result = subprocess.run(command, cwd=request.config.rootpath, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    gaps = np.array(result.stdout.split(), float)
    assert len(gaps) >= len(cases.split()) and (gaps < 1e-6).all()


if __name__ == "__main__":
    for case in sys.argv[1:]:
        for found, expected in globals()[case](list(map(samples.simple, range(8))), jax.make_mesh((4,), ("fits",))):
            print(np.abs(np.asarray(found) - np.asarray(expected)).max())
