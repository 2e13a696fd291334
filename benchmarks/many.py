"""Batches and the bootstrap."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxmpl
from benchmarks import peers
from benchmarks.timing import duration, once, row, sample, side_by_side


def batch() -> None:
    sets = [sample(seed) for seed in range(2000)]
    reml: dict[str, Any] = {"knots": 9, "smoothing": "reml"}
    row("`solve_many`, first call", f"{once(lambda: jaxmpl.solve_many(sets, progress=False))}, for 2,000")
    theirs = np.array([peers.surpyval_fit(data) for data in sets[:10]])
    seen: list[jaxmpl.Progress] = []
    for schedule in ("map", "vmap"):
        solutions = jaxmpl.solve_many(sets, **reml, schedule=schedule, progress=seen.append)
        gap = peers.disagreement("surpyval", theirs, jax.tree.map(lambda leaf: leaf[:10], solutions))
        if not solutions.converged.all():
            raise SystemExit("Some fits of the batch failed.")
    peer, plain, default, in_turn, in_lanes = side_by_side(
        lambda: [peers.surpyval_fit(data) for data in sets[:10]],
        lambda: jaxmpl.solve_many(sets, progress=False),
        *(
            lambda schedule=schedule: jaxmpl.solve_many(sets, **reml, schedule=schedule, progress=False)
            for schedule in ("auto", "map", "vmap")
        ),
    )
    peer, ratio = peer.per(10), 200 * peer.seconds / default.seconds
    row("surpyval, warm", f"{peer}; β within {gap:.2f} standard errors of ours")
    gain = 2000 * peer.seconds / plain.seconds
    row("2,000 data sets, defaults, a fit", str(plain.per(2000)), f"{gain:.0f} times as fast")
    row("With REML and 9 knots", str(default.per(2000)), f"{ratio:.0f} times as fast")
    ratio = in_lanes.seconds / min(default.seconds, in_turn.seconds, in_lanes.seconds)
    detail = f"{in_lanes.per(2000)}; {seen[-1].wasted:.1%} of lane passes idle"
    row("The same by `vmap`", detail, f"{ratio:.2f} times the best")


def bootstrap() -> None:
    data = sample(0)
    model = jaxmpl.fit(peers.as_frame(data), "a + b + c", knots=9, smoothing="reml")
    peers.disagreement("surpyval", peers.surpyval_fit(data), model.solution)
    row("Bootstrap, first call", str(once(lambda: model.bootstrap(1000, seed=0, progress=False))))
    row("Its second call", str(once(lambda: model.bootstrap(1000, seed=0, progress=False))))
    peer, ours = side_by_side(
        lambda: peers.surpyval_fit(data), lambda: model.bootstrap(1000, seed=1, progress=False).se, rounds=11
    )
    ratio = ours.seconds / peer.seconds
    row("1,000 replicates, warm", f"{ours}; surpyval {peer}", f"{ratio:.2f} surpyval fits")


def arithmetic() -> None:
    """The cost of one more iteration, beside its operations at the rate of a large matrix product."""
    sets = [sample(seed) for seed in range(512)]
    runs = [
        lambda count=count: jaxmpl.solve_many(
            sets, knots=9, smoothing="reml", solver=jaxmpl.Newton(tolerance=0, max_iterations=count), progress=False
        )
        for count in (2, 6)
    ]
    matrix, product = jnp.ones((1024, 1024)), jax.jit(jnp.matmul)
    runs.append(lambda: product(matrix, matrix))
    # The fits are cut short on purpose.
    with warnings.catch_warnings(action="ignore", category=jaxmpl.ConvergenceWarning):
        side_by_side(*runs, rounds=1)
        short, long, large = (timing.seconds * timing.cores for timing in side_by_side(*runs))
    rows, terms, bases, side = 512, 3, 12, 26
    products = 2 * rows * (bases**2 + bases * terms + terms**2 + 2 * (2 * bases + terms))
    operations = products + rows * (4 * bases + terms + 100) + 4 * side**3
    iteration, ideal = (long - short) / (4 * 512), operations * large / (2 * 1024**3)
    detail = f"{duration(iteration)} of one core; its {operations:,} operations would take {duration(ideal)}"
    row("One iteration", detail, f"{iteration / ideal:.0f} times its arithmetic")
