"""Write `answers.json`: `python -m tests.recorded.record COMMIT [CASE ...]`.

The file is a reference. Record a case again only for a change of its answers that is meant, and say why in the commit.
"""

import json
import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxmpl
from tests.recorded.cases import CASES, names_for, questions_for

FILE = Path(__file__).with_name("answers.json")

# A longer vector is kept as its length, two means that every element moves, and a few of its elements.
LONGEST = 12


def rounded(number):
    value = float(f"{number:.10g}")
    return int(value) if value.is_integer() and abs(value) < 1e10 else value


def digest(values):
    """A long vector's length; its count of NaN and infinities; two means of the rest; and three elements."""
    finite = np.where(np.isfinite(values), values, 0)
    waves = np.cos(np.arange(len(values)))
    means = [np.abs(finite).mean(), finite @ waves / np.sqrt(len(values))]
    elements = values[[1, len(values) // 2, -2]]
    return [len(values), np.sum(~np.isfinite(values)), *means, *elements]


def vector(values):
    """Numbers as a flat list, and anything else as one text."""
    values = np.ravel(values)
    if values.dtype.kind not in "biuf":
        return "|".join(map(str, values))
    values = values.astype(float)
    if len(values) > LONGEST:
        values = digest(values)
    return [rounded(value) for value in values]


def index_labels(index):
    """The name and labels of an index. The default index has none."""
    if index.name is None and index.equals(pd.RangeIndex(len(index))):
        return {}
    return {f"index {index.name or ''}".strip(): vector(index)}


def parts(answer):
    """An answer as a flat dictionary, from the name of each part to a list of numbers or a text."""
    if isinstance(answer, pd.Series):
        answer = answer.to_frame()
    if isinstance(answer, pd.DataFrame):
        return index_labels(answer.index) | {str(name): vector(column) for name, column in answer.items()}
    if isinstance(answer, dict):
        return {name: vector(values) for name, values in answer.items()}
    if isinstance(answer, list):
        items = [parts(item) for item in answer]
        return {f"{at} {name}".strip(): part for at, item in enumerate(items) for name, part in item.items()}
    return {"": vector(answer)}


def with_warnings(function, *arguments):
    """A function's result, and the texts of the package's warnings during it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments)
    kinds = (jaxmpl.DataWarning, jaxmpl.ConvergenceWarning)
    texts = [f"{one.category.__name__}: {one.message}" for one in caught if issubclass(one.category, kinds)]
    return result, "\n".join(dict.fromkeys(texts))


def answer_or_error(question, names):
    """Any error is an answer, so that one broken method does not hide the state of the others."""
    try:
        return parts(eval(question, names))
    except Exception as error:
        return {"error": f"{type(error).__name__}: {error}"}


def answers_of(case):
    """The parts of the answer to each question, with any warnings as one more part."""
    model, warned = with_warnings(case.fit)
    answers = {"fit": {"warnings": warned}}
    with tempfile.TemporaryDirectory() as folder:
        names = names_for(case, model, Path(folder))
        for question in questions_for(case):
            answer, warned = with_warnings(answer_or_error, question, names)
            if warned:
                answer["warnings"] = warned
            answers[question] = answer
    return answers


def read():
    """For each case, the commit that it was recorded at, `source`, and its `answers`."""
    return json.loads(FILE.read_text("utf-8"))


def write(cases):
    """Each answer has a line, so that a diff shows which ones changed."""
    blocks = []
    for name, case in cases.items():
        lines = []
        for question, answer in case["answers"].items():
            lines.append(f"{json.dumps(question)}:{json.dumps(answer, separators=(',', ':'), ensure_ascii=False)}")
        body = ",\n".join(lines)
        blocks.append(f'"{name}":{{"source":"{case["source"]}","answers":{{\n{body}\n}}}}')
    FILE.write_text("{\n" + ",\n".join(blocks) + "\n}\n", "utf-8")


def main(commit, *names):
    os.environ["JAXMPL_COMPILE"] = "never"
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    cases = read() if names else {}
    for name in names or CASES:
        started = time.process_time()
        cases[name] = {"source": commit, "answers": answers_of(CASES[name])}
        write(cases)
        print(f"{name}: {time.process_time() - started:.1f} s", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
