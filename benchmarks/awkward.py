"""Fit many small, awkward synthetic data sets, and count the outcomes.

Usage: python -m benchmarks.awkward [count]
"""

import collections
import re
import sys

import loky

from jaxmpl.study.report import markdown_table
from tests.awkward import awkward, outcome

# What differs between messages of one kind.
DETAILS = r"terms? ('.', )*'.' (is|are)|[\d,]+ iterations|(?<=few): .*|with '.*|of '.*|(?<=one)( in the|: at) .*"
DETAILS += r"|(?<=Some times lie ).*"


def kinds(seeds: list[int]) -> list[str]:
    found = []
    for seed in seeds:
        try:
            text = re.sub(DETAILS, "...", outcome(*awkward(seed)))
            found.append(re.split(r"(?<=[a-z])\. |(?<=[a-z]{4}): (?=[a-z])", text)[0])
        except Exception as error:
            found.append(f"FAULT: {type(error).__name__}: {str(error).partition(':')[0]}")
    return found


def main(count: int = 10_000) -> None:
    # Each worker takes data of one layout first, so that they do not compile the same programs.
    seeds = [*range(4, count, 5)], [seed for seed in range(count) if seed % 5 < 4]
    with loky.ProcessPoolExecutor(2, env={"OMP_NUM_THREADS": "1"}) as pool:
        by_kind = collections.defaultdict(list)
        for group, found in zip(seeds, pool.map(kinds, seeds), strict=True):
            for seed, kind in zip(group, found, strict=True):
                by_kind[kind].append(seed)
    rows = sorted(by_kind.items(), key=lambda item: -len(item[1]))
    print(markdown_table(["Outcome", "Data sets", "First seeds"], [(kind, len(s), sorted(s)[:8]) for kind, s in rows]))
    sys.exit(any(kind.startswith("FAULT") for kind in by_kind))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
