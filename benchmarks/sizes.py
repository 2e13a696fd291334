"""Every peer, and a plot of time against n."""

import functools

from matplotlib.figure import Figure

import jaxmpl
from benchmarks import peers
from benchmarks.timing import row, sample, side_by_side

SIZES = (100, 500, 2000)

# survivalMPL can take over a minute a fit.
_PEERS = {"surpyval": SIZES, "lifelines": SIZES, "icenReg": SIZES, "survivalMPL": (100, 500)}

# It smooths by the paper's rule, which in a small sample can put β a standard error from REML's.
_RULES = {"survivalMPL": "marginal"}


@functools.cache
def _ours(n: int, rule: str) -> tuple[float, float]:
    """Warm seconds a fit, by `solve` and by `solve_many`."""
    sets = [sample(seed, n) for seed in range(512)]
    runs = (
        lambda: [bool(jaxmpl.solve(data, knots=9, smoothing=rule).converged) for data in sets[:32]],
        lambda: jaxmpl.solve_many(sets, knots=9, smoothing=rule, progress=False),
    )
    side_by_side(*runs, rounds=1)
    single, batch = side_by_side(*runs, rounds=3)
    return single.seconds / 32, batch.seconds / 512


def against_n(plot: str | None) -> None:
    times = {
        name: {n: _ours(n, "reml")[side] for n in SIZES}
        for side, name in enumerate(("jaxmpl.solve", "jaxmpl.solve_many, a fit"))
    }
    for peer, sizes in _PEERS.items():
        rule = _RULES.get(peer, "reml")
        try:
            for n in sizes:
                beta, timing = peers.timed_fit(peer, sample(0, n))
                gap = peers.disagreement(peer, beta, jaxmpl.solve(sample(0, n), knots=9, smoothing=rule))
                times.setdefault(peer, {})[n] = timing.seconds
                if n == 500:
                    ratio = timing.seconds / _ours(n, rule)[0]
                    row(peer, f"{timing}; β within {gap:.2f} standard errors", f"`solve` is {ratio:,.0f} times as fast")
        except peers.Unavailable as reason:
            row(peer, f"skipped: {reason}")
    if plot:
        _draw(times, plot)


def _draw(times: dict[str, dict[int, float]], path: str) -> None:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", xlabel="Subjects, n", ylabel="Seconds a fit, warm")
    for name, series in sorted(times.items(), key=lambda item: -item[1][500]):
        ax.plot(list(series), list(series.values()), "o-" if name.startswith("jaxmpl") else "s--", ms=4, label=name)
    ax.set_xticks(SIZES, [f"{n:,}" for n in SIZES])
    ax.minorticks_off()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(path, dpi=110)
