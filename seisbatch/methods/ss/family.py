"""SS or PP: the names of its precursors, and what else arrives before it."""

from collections.abc import Sequence
from dataclasses import dataclass

from seisbatch.earth.radial import Wave


@dataclass(frozen=True)
class Family:
    """`noise_s` is where noise is measured, from the main phase. `earlier` are the phases that come
    before it on its component, or leak onto that.
    """

    wave: Wave
    component: str
    noise_s: tuple[float, float]
    earlier: tuple[str, ...]

    @property
    def main(self) -> str:
        return 2 * self.wave

    @property
    def named(self) -> tuple[str, str]:
        return self.name(410), self.name(660)

    @property
    def other(self) -> str:
        return self.name("d")

    def name(self, depth_km: int | str) -> str:
        return f"{self.wave}{depth_km}{self.wave}"


SS = Family("S", "T", (-400, -100), ("S", "sS", "ScS", "ScSScS", "PS", "PPS"))
#: PP's noise is measured before P. Its `noise_s` serves for stacks, and records that begin later.
PP = Family("P", "Z", (-140, -40), ("P", "PcP", "PKP", "PKIKP"))
#: PP must also stand out from P's coda, which is measured at these times from its prediction.
CODA_S = (-115.0, -35.0)
FAMILIES = {family.main: family for family in (SS, PP)}


def of_phases(phases: Sequence[str]) -> Family:
    """The family that these picks' names belong to."""
    return PP if phases and phases[0].startswith("P") else SS


def column(phase: str) -> str:
    """What a named precursor's columns begin with. PP's tables have the columns of SS's.

    >>> column("S410S"), column("P660P")
    ('s410s', 's660s')
    """
    return f"s{phase[1:4]}s"
