"""One fit at a time."""

import jax
import numpy as np

import jaxmpl
from benchmarks import peers
from benchmarks.timing import duration, once, row, sample, side_by_side


def one_fit() -> None:
    """Fewer fits are timed than would give `fit` a program of their own size."""
    sets = [sample(seed) for seed in range(10)]
    frames = [peers.as_frame(data) for data in sets]
    row("`solve`, first call", str(once(lambda: jaxmpl.solve(sets[0]))))
    gap = max(peers.disagreement("surpyval", peers.surpyval_fit(data), jaxmpl.solve(data)) for data in sets)
    variants = {"by default": "auto", "with REML": "reml"}
    runs = [
        run
        for rule in variants.values()
        for run in (
            lambda rule=rule: [jax.block_until_ready(jaxmpl.solve(data, smoothing=rule)) for data in sets * 5],
            lambda rule=rule: [jaxmpl.fit(frame, "a + b + c", smoothing=rule).se for frame in frames * 5],
        )
    ]
    side_by_side(*runs, rounds=1)
    peer, *ours = side_by_side(lambda: [peers.surpyval_fit(data) for data in sets], *runs, rounds=9)
    peer, timings = peer.per(10), (timing.per(50) for timing in ours)
    row("surpyval, warm", f"{peer}; β within {gap:.2f} standard errors of ours")
    for title in variants:
        for name, timing in zip(("solve", "fit"), timings, strict=False):
            ratio = peer.seconds / timing.seconds
            row(f"`{name}`, {title}", str(timing), f"{ratio:.0f} times as fast")
    iterations = np.mean([jaxmpl.solve(sample(seed)).iterations for seed in range(200)])
    row("Newton iterations", "mean of 200 fits", f"{iterations:.1f}")


def gradient() -> None:
    """Value and gradient of one coefficient, in every row's inputs, beside the fit alone; both under `jit`."""
    sets = [jax.device_put((d.x, d.weights, d.offset, d.left, d.right)) for d in map(sample, range(10))]

    def compiled(solver: jaxmpl.Solver, smoothing: float | str, inputs: tuple[int, ...]) -> jax.stages.Compiled:
        def fit(x: jax.Array, weights: jax.Array, offset: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
            data = jaxmpl.Observations(left, right, x, weights=weights, offset=offset)
            return jaxmpl.solve(data, smoothing=smoothing, solver=solver).params.beta[0]

        return jax.jit(jax.value_and_grad(fit, inputs) if inputs else fit).lower(*sets[0]).compile()

    for name, smoothing in (("λ by REML", "reml"), ("λ given", 0.01)):
        functions = [compiled(jaxmpl.Newton(), smoothing, tuple(range(count))) for count in (0, 3, 5)]
        runs = [lambda f=f: [jax.block_until_ready(f(*arrays)) for arrays in sets * 10] for f in functions]
        alone, *others = (timing.per(100) for timing in side_by_side(*runs, rounds=21))
        for inputs, both in zip(("covariates, weights and offsets", "times and knots too"), others, strict=True):
            ratio = both.seconds / alone.seconds
            detail = f"{duration(both.seconds)}, the fit alone {duration(alone.seconds)}"
            row(f"{name}: {inputs}", detail, f"{ratio:.2f} times the fit")

    solvers = [jaxmpl.NewtonMI(tolerance=0, max_iterations=count) for count in (10, 10_000)]
    few, many = (compiled(solver, 0.01, (0, 1, 2)).memory_analysis().temp_size_in_bytes for solver in solvers)
    detail = f"{few:,} bytes for 10 Newton-MI iterations, {many:,} for 10,000"
    row("Gradient's working memory", detail, f"{many / few:.2f} times")
