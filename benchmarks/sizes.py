"""Every peer, and a plot of time against n."""

from matplotlib.figure import Figure

import jaxmpl
from benchmarks import peers
from benchmarks.timing import row, sample, side_by_side

SIZES = (100, 500, 2000)

# survivalMPL can take a minute a fit, and at n = 100 it fails the check that the answers agree.
_PEERS = {"surpyval": SIZES, "lifelines": SIZES, "icenReg": SIZES, "survivalMPL": (500,)}


def against_n(plot: str | None) -> None:
    times: dict[str, dict[int, float]] = {"jaxmpl.solve": {}, "jaxmpl.solve_many, a fit": {}}
    for n in SIZES:
        sets = [sample(seed, n) for seed in range(512)]
        runs = (
            lambda sets=sets: [bool(jaxmpl.solve(data, knots=9).converged) for data in sets[:32]],
            lambda sets=sets: jaxmpl.solve_many(sets, knots=9, progress=False),
        )
        side_by_side(*runs, rounds=1)
        for name, timing, count in zip(list(times), side_by_side(*runs, rounds=3), (32, 512), strict=True):
            times[name][n] = timing.seconds / count

    for peer, sizes in _PEERS.items():
        try:
            for n in sizes:
                beta, timing = peers.timed_fit(peer, sample(0, n))
                gap = peers.disagreement(peer, beta, jaxmpl.solve(sample(0, n), knots=9))
                times.setdefault(peer, {})[n] = timing.seconds
                if n == 500:
                    ratio = timing.seconds / times["jaxmpl.solve"][n]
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
