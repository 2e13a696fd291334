"""Reading and checking a large file."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxmpl
from benchmarks import peers
from benchmarks.timing import duration, row, sample, side_by_side
from jaxmpl.frames.outcome import OutcomeColumns
from jaxmpl.frames.sample import read_sample


def reading() -> None:
    """Checking is all that `fit` does before the engine: the times, the formula's matrix, redundant columns."""
    frame = peers.as_frame(sample(0, 1_000_000)).round(4).replace(np.inf, np.nan)
    frame["a"] = np.where(frame["a"], "drug", "placebo")
    times = OutcomeColumns("left", "right", None, None, None, None, None)
    with tempfile.TemporaryDirectory() as folder:
        # As Excel saves it, which is the slower form to read.
        frame.to_csv(path := Path(folder, "rows.csv"), index=False, encoding="utf-8-sig", lineterminator="\r\n")
        peer, read, checked = side_by_side(
            lambda: len(pd.read_csv(path)),
            lambda: len(jaxmpl.read_table(path)),
            lambda: read_sample(jaxmpl.read_table(path), "a + b + c", times, {}).counts,
            rounds=15,
        )
    for name, timing in (("`read_table`, a million rows", read), ("The same with `fit`'s checks", checked)):
        ratio, detail = timing.seconds / peer.seconds, f"{duration(timing.seconds)}; pandas {duration(peer.seconds)}"
        row(name, detail, f"{ratio:.2f} times `read_csv`")
