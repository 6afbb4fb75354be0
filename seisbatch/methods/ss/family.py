"""SS or PP: the names of its precursors, and what else arrives before it."""

from collections.abc import Sequence
from dataclasses import dataclass

from seisbatch.earth.radial import Wave


@dataclass(frozen=True)
class Family:
    """A main phase, SS or PP, with its precursors.

    Attributes:
        wave: The kind of wave, S or P.
        component: The component on which it is picked.
        noise_s: The times from the main phase between which noise is measured.
        earlier: The phases that come before it on its component, or leak onto that.
    """

    wave: Wave
    component: str
    noise_s: tuple[float, float]
    earlier: tuple[str, ...]

    @property
    def main(self) -> str:
        """Return the name of the main phase: SS or PP."""
        return 2 * self.wave

    @property
    def named(self) -> tuple[str, str]:
        """Return the names of the precursors from the 410 and the 660, in that order."""
        return self.name(410), self.name(660)

    @property
    def other(self) -> str:
        """Return the name of a precursor from any other depth: SdS or PdP."""
        return self.name("d")

    def name(self, depth_km: int | str) -> str:
        """Return the name of the precursor from this depth, such as S520S."""
        return f"{self.wave}{depth_km}{self.wave}"


SS = Family("S", "T", (-400, -100), ("S", "sS", "ScS", "ScSScS", "PS", "PPS"))
#: PP's noise is measured before P. Its `noise_s` serves for stacks, and records that begin later.
PP = Family("P", "Z", (-140, -40), ("P", "PcP", "PKP", "PKIKP"))
#: PP must also stand out from P's coda, which is measured at these times from its prediction.
CODA_S = (-115.0, -35.0)
FAMILIES = {family.main: family for family in (SS, PP)}


def of_phases(phases: Sequence[str]) -> Family:
    """Return the family that these phase names belong to. The first decides; without one, SS."""
    return PP if phases and phases[0].startswith("P") else SS


def column(phase: str) -> str:
    """Return the prefix of a named precursor's columns. PP's tables have the columns of SS's.

    >>> column("S410S"), column("P660P")
    ('s410s', 's660s')
    """
    return f"s{phase[1:4]}s"
