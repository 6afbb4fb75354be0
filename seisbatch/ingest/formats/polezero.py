"""SAC pole-zero files, with one epoch or several, named by their comments or by the file's name."""

import math
import re
from pathlib import Path

import numpy as np
from obspy import UTCDateTime

from seisbatch.core.records import Response
from seisbatch.errors import one_line
from seisbatch.ingest.formats import channels
from seisbatch.ingest.reader_warnings import warn
from seisbatch.ingest.stations import UNKNOWN_RATE_HZ, Epoch
from seisbatch.storage.files import read_text

_FILE_NAME_PATTERNS = (
    r"SAC_?PZs?_(?P<NETWORK>[^_]*)_(?P<STATION>[^_]+)_(?P<CHANNEL>[^_]{3})(_(?P<LOCATION>__|[^_]*)"
    r"(_(?P<START>\d{4}\.[\d.]+)(_(?P<END>\d{4}\.[\d.]+))?)?)?",
    r"(SAC_?PZs?\.)?(?P<NETWORK>\w*)\.(?P<STATION>\w+)\.(?P<LOCATION>[\w-]*)\.(?P<CHANNEL>\w{3})",
)
#: For each input unit, how many are in a metre, and how often displacement is differentiated.
_UNITS = {"M": (1, 0), "NM": (1e9, 0), "M/S": (1, 1), "NM/S": (1e9, 1), "M/S**2": (1, 2)}
_PLACE = {"latitude_deg": "LATITUDE", "longitude_deg": "LONGITUDE", "azimuth_deg": "AZIMUTH"}
_MAX_ROOTS = 100


def read_polezero(path: Path) -> list[Epoch]:
    """Return an epoch for each response in a pole-zero file.

    A bad response is passed over with a warning. If none is good, `ValueError` is raised.
    """
    matches = (re.match(pattern, path.name, re.I) for pattern in _FILE_NAME_PATTERNS)
    from_name = next((match.groupdict("") for match in matches if match), {})
    epochs, faults = [], []
    for number, (header, lines) in enumerate(_blocks(read_text(path)), start=1):
        try:
            epochs.append(_epoch(from_name | header, lines))
        except (ValueError, KeyError, OverflowError, TypeError) as error:
            faults.append((number, one_line(error)))
    if not epochs:
        raise ValueError(faults[0][1] if faults else "it holds no poles and zeros")
    for number, fault in faults:
        warn(f"response {number} is passed over ({fault})")
    return epochs


def _blocks(text: str) -> list[tuple[dict[str, str], list[list[str]]]]:
    """Return, for each response, the values in its comments and the words of its other lines."""
    blocks: list[tuple[dict[str, str], list[list[str]]]] = [({}, [])]
    for line in text.upper().splitlines():
        words = line.split()
        is_comment = line.lstrip().startswith("*")
        keywords = {earlier[0] for earlier in blocks[-1][1]}
        # Once a response is complete, a comment or a repeated count begins the next.
        if (
            words
            and {"POLES", "CONSTANT"} <= keywords
            and (is_comment or words[0] in keywords & {"ZEROS", "POLES"})
        ):
            blocks.append(({}, []))
        header, lines = blocks[-1]
        if is_comment:
            key, _, value = line.strip(" *").partition(":")
            header[re.sub(r"\(K\w+\)", "", key).strip()] = value.strip()
        elif words:
            lines.append(words)
    return [(header, lines) for header, lines in blocks if lines]


@np.errstate(all="ignore")
def _epoch(header: dict[str, str], lines: list[list[str]]) -> Epoch:
    if not header.get("STATION") or not header.get("CHANNEL"):
        raise ValueError("it does not say whose response it is; name it like SACPZ.IU.ANMO.00.BHZ")
    unit = header.get("INPUT UNIT") or "M"
    if unit not in _UNITS:
        raise ValueError(f"its input unit {unit} is none of {', '.join(_UNITS)}")
    zeros, poles, constant = _roots(lines)
    grid = Response.grid_hz(float(header.get("SAMPLE RATE") or 0) or UNKNOWN_RATE_HZ)
    s = 2j * np.pi * grid.astype(float)[:, None]
    per_metre, derivatives = _UNITS[unit]
    gain = constant * per_metre * (s - zeros).prod(1) / (s - poles).prod(1)
    gain *= s[:, 0] ** derivatives
    if not np.isfinite(gain.astype(np.complex64)).all():
        raise ValueError("its response is not finite")
    place = {name: _number(header.get(key, "")) for name, key in _PLACE.items()}
    place["dip_deg"] = (
        _number(header["DIP (SEED)"])
        if "DIP (SEED)" in header
        else channels.dip_deg(_number(header.get("DIP", "")), header["CHANNEL"])
    )
    location = header.get("LOCATION", "").strip("-_")
    codes = (header.get("NETWORK", ""), header["STATION"], location, header["CHANNEL"])
    return Epoch(
        code=".".join(codes).upper(),
        start_ns=_time_ns(header.get("START", ""), -math.inf),
        end_ns=_time_ns(header.get("END", ""), math.inf),
        place={name: value for name, value in place.items() if math.isfinite(value)},
        response=Response(frequency_hz=grid, gain=gain.astype(np.complex64)),
        all_stages=False,
    )


def _roots(lines: list[list[str]]) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the zeros, the poles and the constant. Roots that are counted but not listed are 0."""
    counts = {"ZEROS": 0, "POLES": 0}
    constant = math.nan
    section = ""
    roots: dict[str, list[complex]] = {"ZEROS": [], "POLES": []}
    for words in lines:
        if len(words) < 2 or not (section or words[0] in (*counts, "CONSTANT")):
            raise ValueError(f"the line {' '.join(words)[:40]!r} is no count, root or constant")
        first, second = words[:2]
        if first in counts:
            section = first
            counts[first] = int(second)
        elif first == "CONSTANT":
            constant = float(second)
        else:
            roots[section].append(complex(float(first), float(second)))
    if not 0 < abs(constant) < math.inf:
        raise ValueError("it has no usable CONSTANT")
    if any(not len(roots[name]) <= count <= _MAX_ROOTS for name, count in counts.items()):
        raise ValueError("its counts of zeros and poles do not fit their lists")
    zeros, poles = (
        np.array(roots[name] + [0j] * (counts[name] - len(roots[name]))) for name in counts
    )
    return zeros, poles, constant


def _number(text: str) -> float:
    return math.nan if text in ("", "NONE") else float(text)


def _time_ns(text: str, default: float) -> float:
    """Parse ISO 8601, or a year and its day with any separators, as in 2003,120,00:00:00.

    Return `default` if there is no year, or one beyond 2262, which stands for no end.
    """
    if not text[:4].isdigit() or int(text[:4]) > 2262:
        return default
    try:
        if re.match(r"\d{4}-\d\d?-", text):
            return UTCDateTime(text).ns
        numbers = map(int, re.findall(r"\d+", text))
        year, day, hour, minute, second = [*numbers, 0, 0, 0][:5]
        return (UTCDateTime(year=year, julday=day) + 3600 * hour + 60 * minute + second).ns
    except (ValueError, TypeError):
        raise ValueError(f"{text} is no date like 2003-04-30T00:00:00 or 2003,120") from None
