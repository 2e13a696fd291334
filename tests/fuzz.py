"""Generated inputs for the parsers that are jaxmpl's own. Each must end in a result or a `DataError`.

Usage: python -m tests.fuzz [inputs for each parser] [first seed]

It runs under a cap on memory and on the time of each input, and prints the seed of each that ends otherwise.
"""

import io
import json
import random
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import pandas as pd

import jaxmpl
from jaxmpl.saving.document import checksum

SAVED = sorted((Path(__file__).parent / "saving" / "saved").glob("*.json"))
MOST_BYTES, MOST_SECONDS = 4 * 10**9, 20

CELLS = ["1", "01", "-2.5", "1,5", "1.234", "1 000", "1e400", "9" * 19, "9" * 400, "Inf", "∞", "NA", "", " ", "a", "é"]
CELLS += ["True", "false", "Total", "#REF!", '"', '""', '"a,b"', '"a\nb"', "2020-01-02", "31/12/99", "\ufeff", "²", "٣"]
BYTES = [b"\0", b"\r", b"\n", b"\r\n", b'"', b",", b";", b"\t", b" ", b"\xff", b"\xef\xbb\xbf", b"\xff\xfe", b"sep=;\n"]
OPTIONS = {
    "separator": [",", ";", "tab", "space", "é", "a", ".", "\r", "\0", ""],
    "decimal": [".", ","],
    "header_row": [0, 1, 2, 9],
    "encoding": ["utf-16", "cp1250", "hex", "idna", "unicode_escape", "utf-7"],
    "missing": [["1"], [1.5, "a"], ["2020-01-02"], ["1e400"]],
    "text": [["c0"]],
    "columns": [["c0"], ["c1", "c0"]],
    "day_first": [True, False],
}
DATE_PARTS = ["0", "1", "02", "12", "13", "29", "31", "99", "0000", "1900", "2020", "9999", "44000", "20200230", "1e9"]
DATE_PARTS += ["mar", "March", "sept", "Monday,", "1st", "25:61", "23:59:60.5", "1:00 pm", "Z", "+01:00", "nan", "٣"]
VALUES = [None, True, -1, 0, 2, 10**9, 10**400, 1e308, "", "b", "1", [], [[]], [0], [None], {}, {"float": "nan"}]
VALUES += [{"array": [1]}, {"pairs": [[[], 1]]}, {"timestamp": "x"}, {"decimal": "x"}, {"interval": [2, 1, "left"]}]
VALUES += [
    "python",
    "literal",
    "bs(b, df=10**9)",
    "bs(b, degree=99999)",
    "poly(b, 999999999)",
    "I(" * 150 + "b" + ")" * 150,
]


def delimited(rng):
    width, separator = rng.randint(1, 5), rng.choice(",;\t| ")
    kinds = [rng.sample(CELLS, rng.randint(1, 3)) for _ in range(width)]
    rows = [
        [f"c{at}" for at in range(width)],
        *([rng.choice(kind) for kind in kinds] for _ in range(rng.randint(0, 6))),
    ]
    content = bytearray("\n".join(map(separator.join, rows)).encode(rng.choice(["utf-8"] * 6 + ["utf-16"])))
    for _ in range(rng.choice([0, 0, 1, 3])):
        at = rng.randint(0, len(content))
        content[at : at + rng.randint(0, 3)] = rng.choice([*BYTES, rng.randbytes(2), b""])
    options = {name: rng.choice(values) for name, values in OPTIONS.items() if rng.random() < 0.12}
    assert isinstance(jaxmpl.read_table(io.BytesIO(content), **options), pd.DataFrame)


def dates(rng):
    def spelled():
        mark = rng.choice(["-", "/", ".", " ", ""])
        return " ".join(
            [mark.join(rng.choices(DATE_PARTS, k=rng.choice([1, 3, 3, 3]))), *rng.sample(DATE_PARTS, rng.randint(0, 1))]
        )

    days = ["2020-01-02", "01/02/2020", "31MAR2016", None]
    rows = pd.DataFrame([[spelled() if rng.random() < 0.3 else rng.choice(days) for _ in range(4)] + ["yes"]])
    found = jaxmpl.intervals_from_dates(rows, *rows.columns, day_first=rng.choice([None, True, False])).iloc[0]
    assert 0 <= found.left <= found.right or isinstance(found.problem, str)


def saved_model(rng):
    """Changed by someone who knows how to mend the checksum. A model that loads must print and predict too."""
    document = json.loads(rng.choice(SAVED).read_text())
    for _ in range(rng.choice([1, 1, 2])):
        holder, key = document, "model"
        while isinstance(holder[key], dict | list) and holder[key] and rng.random() < 0.85:
            holder = holder[key]
            key = rng.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if rng.random() < 0.2 and holder is not document:
            del holder[key]
        else:
            holder[key] = json.loads(json.dumps(rng.choice(VALUES)))
    text = json.dumps(document | {"sha256": checksum(document["model"])})
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model").write_text(text[: rng.randrange(len(text))] if rng.random() < 0.02 else text)
        model = jaxmpl.load(Path(folder, "model"))
    if isinstance(model, jaxmpl.StateModel):
        rows = _one_row(*(transition.layout for transition in model._fitted.transitions.values()))
        assert "subjects" in str(model) and len(model.predict(rows, [0.5])) == len(model.states)
        return
    assert "rows" in str(model) and len(model.predict(_one_row(model._layout), [0.5])) == 1
    for smooth in model._layout.expansion.smooths:
        assert smooth.kind == "ridge" or len(model.effect(smooth.label))


def _one_row(*layouts):
    row = {}
    for layout in layouts:
        levels = layout.levels()
        row |= {name: [levels[name][0] if levels.get(name) else 1.0] for name in layout.needed}
    return row


def _give_up(*_):
    raise SystemExit("It took too long.")


def main(count=20_000, first=0):
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGALRM, _give_up)
    warnings.simplefilter("ignore")
    faults = 0
    for parser in (delimited, dates, saved_model):
        refused = 0
        for seed in range(first, first + count):
            signal.alarm(MOST_SECONDS)
            try:
                parser(random.Random(seed))
            except jaxmpl.DataError:
                refused += 1
            except (Exception, SystemExit) as error:
                faults, frames = faults + 1, traceback.extract_tb(error.__traceback__)
                where = [frame for frame in frames if "site-packages" not in frame.filename][-1]
                print(f"FAULT {parser.__name__} {seed}: {where.name}:{where.lineno} {error!r:.150}", flush=True)
        print(f"{parser.__name__}: {count} inputs, {refused} refused", flush=True)
    signal.alarm(0)
    sys.exit(faults > 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
