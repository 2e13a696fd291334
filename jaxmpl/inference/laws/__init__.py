"""This folder holds what each law adds to a fit's checks, output and saved file.

A law's folder here has the name of its `keyword`.
"""

import functools
import importlib
import importlib.util

from jaxmpl.inference.laws.base import Findings
from jaxmpl.laws.base import Law


def findings_for(law: Law) -> Findings:
    """Return the law's own findings, or the defaults if it has none."""
    return _findings_named(law.keyword)


@functools.cache
def _findings_named(keyword: str | None) -> Findings:
    if keyword is None or importlib.util.find_spec(f"{__name__}.{keyword}") is None:
        return Findings()
    return importlib.import_module(f"{__name__}.{keyword}.findings").FINDINGS
