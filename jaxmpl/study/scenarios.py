"""A scenario: a design at one sample size and one share of exact times."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError, check_choice
from jaxmpl.study.design import Design, check_sample
from jaxmpl.study.designs import DESIGNS

PAPER_DESIGNS = ("sim1", "sim2", "sim3")


class _Usual(NamedTuple):
    """The sample sizes and the shares of exact times at which a built-in design is run by default."""

    sizes: tuple[int, ...]
    exact_shares: tuple[float, ...] = (0.0, 0.25, 0.5)


_USUAL = {
    "sim1": _Usual(sizes=(200, 500), exact_shares=(0.0, 0.1, 0.25, 0.5)),
    "sim2": _Usual(sizes=(100, 500, 2000)),
    "sim3": _Usual(sizes=(100, 500, 2000)),
    "falling": _Usual(sizes=(300,)),
    "bathtub": _Usual(sizes=(300,)),
}


@dataclass(frozen=True)
class Scenario:
    """A scenario is `n` subjects of a `design`, each seen exactly with probability `exact`."""

    design: Design
    n: int
    exact: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.design, Design):
            raise DataError(f"`design` must be a jaxmpl.study.Design, such as DESIGNS['sim1']; not {self.design!r}.")
        check_sample(self.n, self.exact)

    @property
    def name(self) -> str:
        """The scenario's name in results and in files, such as `sim2-n500-exact25`."""
        return f"{self.design.name}-n{self.n}-exact{100 * self.exact:g}"

    def sample(self, replicate: int, seed: int = 0) -> Observations:
        """Draw the data that one replicate has in any study with this seed, whatever else the study holds."""
        name_hash = zlib.crc32(self.name.encode())
        return self.design.sample(self.n, self.exact, [seed, name_hash, replicate])


def scenarios(
    designs: Sequence[str] = PAPER_DESIGNS, n: Sequence[int] | None = None, exact: Sequence[float] | None = None
) -> list[Scenario]:
    """Return each named design at its usual sizes and shares of exact times, or at those given.

    By default these are the paper's 26 scenarios.
    """
    if isinstance(designs, str):
        designs = [designs]
    chosen = []
    for name in designs:
        check_choice("designs", name, list(DESIGNS))
        sizes = _USUAL[name].sizes if n is None else n
        shares = _USUAL[name].exact_shares if exact is None else exact
        for size in sizes:
            for share in shares:
                chosen.append(Scenario(design=DESIGNS[name], n=size, exact=share))
    return chosen
