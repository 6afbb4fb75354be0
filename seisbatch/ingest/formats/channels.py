"""Channel names and inclinations as real headers have them."""

import math
import re

#: For each component, the words that headers use for it.
_WORDS = {
    "T": r"TR(A?NS\w*)?|TANG\w*|SH",
    "R": r"RAD\w*",
    "Z": r"VERT\w*|UP|U-?D",
    "N": r"NORTH|N-?S",
    "E": r"EAST|E-?W",
}


def split_channel(name: str, location: str) -> tuple[str, str]:
    """Return the channel and location codes that a header's names stand for.

    >>> split_channel("00LHZ", ""), split_channel("trnsvers", "--")
    (('LHZ', '00'), ('T', ''))
    """
    name, location = name.strip().upper(), location.strip(" -")
    if joined := re.fullmatch(r"([A-Z0-9-]{2})[._]?([A-Z]{2}[A-Z0-9])", name):
        return joined[2], location or joined[1].strip("-")
    letters = (letter for letter, word in _WORDS.items() if re.fullmatch(word, name))
    return next(letters, name), location


def dip_deg(inclination_deg: float, channel: str) -> float:
    """Return SEED's dip, in which -90 is up, for a SAC inclination.

    SAC counts from the vertical, but some writers store SEED's dip instead. That shows as a
    negative value, or as zero on a channel whose name says that it is horizontal.

    >>> dip_deg(0, "BHZ"), dip_deg(-90, "BHZ"), dip_deg(90, "BH1"), dip_deg(0, "BH1")
    (-90, -90, 0, 0)

    A vertical at 90 may be meant as up or as down. It comes out level, and is refused when used.
    """
    is_dip = inclination_deg < 0 or (inclination_deg == 0 and channel[-1:] in tuple("NERT12"))
    return inclination_deg if is_dip else inclination_deg - 90


def name_by_direction(azimuth_deg: float, dip: float) -> str:
    """Return a component code for a channel without a name, or '' if its direction is unknown.

    `dip` is in degrees. Two horizontals at right angles get different codes.
    """
    if abs(dip) > 45:
        return "Z"
    if math.isnan(azimuth_deg):
        return ""
    return "2" if azimuth_deg % 180 >= 90 else "1"
