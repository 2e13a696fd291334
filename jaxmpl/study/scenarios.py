"""A design at one sample size and share of exact times."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

from jaxmpl.likelihood.observations import Observations
from jaxmpl.runtime.errors import DataError, check_choice
from jaxmpl.study.design import Design, check_sample
from jaxmpl.study.designs import DESIGNS

PAPER_DESIGNS = ("sim1", "sim2", "sim3")

_SIZES = {"sim1": (200, 500), "sim2": (100, 500, 2000), "sim3": (100, 500, 2000), "falling": (300,), "bathtub": (300,)}


@dataclass(frozen=True)
class Scenario:
    """`n` subjects of a `design`, each seen exactly with probability `exact`."""

    design: Design
    n: int
    exact: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.design, Design):
            raise DataError(f"`design` must be a jaxmpl.study.Design, such as DESIGNS['sim1']; not {self.design!r}.")
        check_sample(self.n, self.exact)

    @property
    def name(self) -> str:
        """Such as `sim2-n500-exact25`."""
        return f"{self.design.name}-n{self.n}-exact{100 * self.exact:g}"

    def sample(self, replicate: int, seed: int = 0) -> Observations:
        """The data of one replicate in a study with this seed, whatever else the study holds."""
        return self.design.sample(self.n, self.exact, [seed, zlib.crc32(self.name.encode()), replicate])


def scenarios(
    designs: Sequence[str] = PAPER_DESIGNS, n: Sequence[int] | None = None, exact: Sequence[float] | None = None
) -> list[Scenario]:
    """Each named design at its usual sizes and shares of exact times, or at those given. By default, the paper's 26."""
    chosen = []
    for name in [designs] if isinstance(designs, str) else designs:
        check_choice("designs", name, list(DESIGNS))
        shares = (0.0, 0.1, 0.25, 0.5) if name == "sim1" else (0.0, 0.25, 0.5)
        for size in _SIZES[name] if n is None else n:
            chosen += [Scenario(DESIGNS[name], size, share) for share in (shares if exact is None else exact)]
    return chosen
