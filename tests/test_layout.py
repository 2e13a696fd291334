"""The direction of imports between the parts, and the names that releases have promised."""

import ast
import inspect
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import jaxmpl

PACKAGE = Path(jaxmpl.__file__).parent
ORDER = [
    "runtime",
    "basis",
    "hazards",
    "likelihood",
    "laws",
    "optimize",
    "engine",
    "running",
    "analytic",
    "batch",
    "tables",
]
ORDER += ["datasets", "frames", "inference", "plots", "reports", "saving", "models", "sklearn", "study", "cli"]
PURE = {"jax", "jaxtyping", "equinox", "optax", "numpy", "jaxmpl", "abc", "collections", "dataclasses", "enum"}
PURE |= {"functools", "itertools", "math", "numbers", "operator", "statistics", "types", "typing", "zlib"}


def sources(part):
    found = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py"), *PACKAGE.glob(f"{part}/**/*.pyi")]
    assert found
    return found


def imports(part):
    """Everything that a part imports, inside functions too, with its file."""
    for path in sources(part):
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path.name, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path.name, f"{module}.{alias.name}") for alias in node.names)


def test_every_part_has_its_place():
    found = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", ".", "py.typed"))}
    assert found == set(ORDER)


@pytest.mark.parametrize("part", ORDER)
def test_a_part_imports_only_from_those_above_it(part):
    allowed = ORDER[: ORDER.index(part) + 1]
    if part == "optimize":
        allowed = ["runtime.errors", "runtime.loops", "runtime.arrays", "optimize"]
    prefixes = tuple(f"jaxmpl.{name}." for name in allowed)
    inner = [(file, name) for file, name in imports(part) if name.startswith("jaxmpl.")]
    assert [(file, name) for file, name in inner if not f"{name}.".startswith(prefixes)] == []


@pytest.mark.parametrize("part", ORDER[: ORDER.index("models")])
def test_no_part_reaches_down_through_the_public_names(part):
    used = {
        node.attr
        for path in sources(part)
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "jaxmpl"
    }
    assert used <= {"__version__"}


@pytest.mark.parametrize("part", ["basis", "hazards", "likelihood", "laws", "optimize", "engine"])
def test_the_numerical_parts_are_pure_jax(part):
    assert [(file, name) for file, name in imports(part) if name.split(".")[0] not in PURE] == []


def test_nothing_imports_the_inside_of_jax():
    inside = ("jax._", "jax.extend", "jax.interpreters", "jaxlib", "equinox._", "equinox.internal")
    assert [found for part in ORDER for found in imports(part) if found[1].startswith(inside)] == []


def test_the_array_functions_load_no_pandas_and_a_plain_model_no_plots():
    script = """
import sys, jaxmpl
jaxmpl.solve, jaxmpl.solve_many, jaxmpl.Transformation, jaxmpl.Penalty
print("pandas" in sys.modules)
jaxmpl.fit, jaxmpl.load
print("pandas" in sys.modules, "matplotlib" in sys.modules, "jaxmpl.inference.bootstrap" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == ["False", "True", "False", "False"], result.stderr


def test_every_released_name_keeps_its_arguments_in_order():
    """Each line of the file is a name that a release made public, with the arguments that it took."""
    for line in (Path(__file__).parent / "released_names.txt").read_text().splitlines():
        name, *arguments = line.split()
        found = jaxmpl
        for step in name.split("."):
            found = getattr(found, step)
        if arguments:
            assert list(inspect.signature(found).parameters)[: len(arguments)] == arguments, name
