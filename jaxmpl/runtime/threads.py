"""Keeping the algebra of many small matrices on one thread."""

import contextlib

from threadpoolctl import threadpool_limits


def on_one_thread() -> contextlib.AbstractContextManager[object]:
    """NumPy and SciPy each keep threads for their algebra. On small matrices, those only wait for one another."""
    return threadpool_limits(1, "blas")
