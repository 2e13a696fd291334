"""The whole `jaxmpl demo` process, beside importing the libraries that any such program needs."""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import duration, row, side_by_side


def startup() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def python(*arguments: str, cache: str = "") -> None:
            environment = os.environ | {"JAXMPL_CACHE_DIR": cache, "JAXMPL_COMPILE": "auto"}
            subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True)

        python("-m", "jaxmpl", "demo", cache=f"{folder}/kept")
        imports, first, later = side_by_side(
            lambda: python("-c", "import jax, pandas, matplotlib.pyplot"),
            lambda: python("-m", "jaxmpl", "demo", cache=tempfile.mkdtemp(dir=folder)),
            lambda: python("-m", "jaxmpl", "demo", cache=f"{folder}/kept"),
            rounds=3,
        )
    for name, timing in (("first run", first), ("later runs", later)):
        ratio = timing.seconds / imports.seconds
        detail = f"{duration(timing.seconds)}; the imports {duration(imports.seconds)}"
        row(f"`jaxmpl demo`, {name}", detail, f"{ratio:.2f} times the imports")
