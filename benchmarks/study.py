"""The paper's 52,000 fits, from cold."""

import os
import time

import jaxmpl
from benchmarks import peers
from benchmarks.timing import duration, once, row, sample, side_by_side


def whole_study(out: str | None) -> None:
    """surpyval is timed on 20 data sets before and 20 after, and scaled to 500."""
    if out is not None and os.path.exists(out):
        raise SystemExit(f"{out} exists, and a study that resumes cannot be timed.")
    sets, marks = [sample(seed) for seed in range(40)], []
    peers.surpyval_fit(sets[0])
    before = once(lambda: [peers.surpyval_fit(data) for data in sets[:20]])
    start = time.perf_counter()
    study = jaxmpl.study.run_study(
        jaxmpl.study.scenarios(), ["MPL-M", "MPL-G"], out=out, progress=lambda _: marks.append(time.perf_counter())
    )
    after = once(lambda: [peers.surpyval_fit(data) for data in sets[20:]])
    ours, peer = marks[-1] - start, (before.seconds + after.seconds) / 40
    failed = study.table.query("statistic == 'failures'")["value"].sum()
    detail = f"{duration(ours)} with data and compilation, {failed:.0f} failed; surpyval {duration(peer)} a fit"
    row("The study's 52,000 fits", detail, f"{ours / peer:.0f} surpyval fits")


def adaptive() -> None:
    """What `smoothing="adaptive"` costs, with its default knots, beside REML with its own."""
    for name, design in jaxmpl.study.DESIGNS.items():
        scenario = jaxmpl.study.Scenario(design, 300, 0.25)
        runs = [
            lambda m=m, s=scenario: len(jaxmpl.study.run_study(s, [m], 128).table) for m in ("MPL-M", "MPL-M-adaptive")
        ]
        reml, adapted = side_by_side(*runs, rounds=3)
        detail = f"{duration(adapted.seconds)} for 128 replicates; REML {duration(reml.seconds)}"
        row(f"Adaptive smoothing, {name}", detail, f"{adapted.seconds / reml.seconds:.1f} times REML")
