"""SAC binary files, of either byte order."""

import io
import math
from typing import Any

import numpy as np
from obspy import UTCDateTime
from obspy.io.sac import arrayio
from obspy.io.sac.header import ENUM_VALS, FLOATHDRS, INTHDRS, STRHDRS

from seisbatch.core.records import Event, Motion, Trace
from seisbatch.core.times import NO_TIME, NS, after
from seisbatch.errors import Rejected
from seisbatch.ingest.formats import channels
from seisbatch.ingest.formats.catalogues import DEEPEST_KM

_HEADER_BYTES = 632
_UNSET = -12345
_MARKERS = ("a", *(f"t{i}" for i in range(10)))
_HEADERS = ("evdp", "gcarc", "dist", "az", "baz", *(f"user{i}" for i in range(10)))
_UNITS: dict[int, Motion] = {
    ENUM_VALS["idisp"]: "displacement",
    ENUM_VALS["ivel"]: "velocity",
    ENUM_VALS["iacc"]: "acceleration",
}
#: Many programs write this, or its negative, for "no pick".
_NO_PICK = 99999
#: An origin time is believed only if it is less than this long before the first sample.
_EARLIEST_ORIGIN_S = 6 * 3600


def read_sac(content: bytes, path: str, depth_unit: str | None = None) -> list[Trace]:
    """Return the one trace of a SAC file, in a list. Raise `Rejected` if it cannot be used.

    Args:
        content: The file's bytes.
        path: The path to record in the trace.
        depth_unit: The unit of `evdp`, "km" or "m". By default it is km, but metres above 800.
    """
    if len(content) < _HEADER_BYTES:
        raise Rejected("truncated", f"{len(content)} bytes are less than a SAC header")
    raw_floats, raw_integers, raw_texts, _ = arrayio.read_sac(io.BytesIO(content), headonly=True)
    # Each float goes through its shortest decimal, so that a delta of 0.1 is not 0.100000001.
    floats = {
        name: float(str(value))
        for name, value in zip(FLOATHDRS, raw_floats, strict=True)
        if value != _UNSET and math.isfinite(value)
    }
    integers = {
        name: int(value)
        for name, value in zip(INTHDRS, raw_integers, strict=True)
        if value != _UNSET
    }
    texts = {name: _text(value) for name, value in zip(STRHDRS, raw_texts, strict=True)}
    count = integers.get("npts", 0)
    if integers.get("leven", 1) == 0 or integers.get("iftype", 1) not in (1, ENUM_VALS["iunkn"]):
        raise Rejected("unreadable", "the SAC file is not an evenly sampled time series")
    if count < 1 or floats.get("delta", 0) <= 0:
        raise Rejected("unreadable", "the SAC header gives no samples or no sampling interval")
    if len(content) < _HEADER_BYTES + 4 * count:
        available = (len(content) - _HEADER_BYTES) // 4
        raise Rejected("truncated", f"the file holds {available} of its {count} samples")
    samples = np.frombuffer(content, raw_floats.dtype, count, _HEADER_BYTES).astype(np.float32)

    reference_ns = _reference_ns(integers)
    markers = {
        slot: after(reference_ns, floats[slot])
        for slot in _MARKERS
        if abs(floats.get(slot, _NO_PICK)) < _NO_PICK
    }
    named_markers = {
        texts["k" + slot]: time_ns
        for slot, time_ns in reversed(markers.items())
        if texts["k" + slot]
    }
    channel, location = channels.split_channel(texts["kcmpnm"], texts["khole"])
    azimuth = floats.get("cmpaz", math.nan)
    dip = channels.dip_deg(floats.get("cmpinc", math.nan), channel)
    event = Event(
        time_ns=_origin_ns(floats, integers, reference_ns, count * floats["delta"]),
        depth_km=_depth_km(floats.get("evdp", math.nan), depth_unit),
        magnitude=floats.get("mag", math.nan),
        **_place(floats, "evla", "evlo"),
    )
    return [
        Trace(
            network=texts["knetwk"].upper(),
            station=texts["kstnm"].upper(),
            location=location,
            channel=channel or channels.name_by_direction(azimuth, dip),
            start_ns=after(reference_ns, floats.get("b", 0)),
            rate_hz=_rate_hz(floats["delta"]),
            samples=samples,
            path=path,
            event=event,
            **_place(floats, "stla", "stlo"),
            elevation_m=floats.get("stel", math.nan),
            azimuth_deg=azimuth,
            dip_deg=dip,
            units=_UNITS.get(integers.get("idep", 0), ""),
            markers={**named_markers, **markers},
            headers={name: floats[name] for name in _HEADERS if name in floats},
        )
    ]


def _text(value: bytes) -> str:
    text = value.partition(b"\0")[0].decode("ascii", "replace").strip()
    return "" if text.startswith(str(_UNSET)) else text


def _rate_hz(delta_s: float) -> float:
    """Return the sampling rate, as a whole number if 32 bits cannot tell it from one."""
    rate = 1 / delta_s
    return float(round(rate)) if abs(rate - round(rate)) < 2e-7 * rate else rate


def _reference_ns(integers: dict[str, int]) -> int:
    """Return the header's reference time, or 0 if it has no year."""
    if "nzyear" not in integers:
        return 0
    year = integers["nzyear"]
    if year < 100:
        year += 1900
    day = integers.get("nzjday", 1)
    hour, minute, second, millisecond = (
        integers.get(name, 0) for name in ("nzhour", "nzmin", "nzsec", "nzmsec")
    )
    if not (1678 <= year <= 2261 and 1 <= day <= 366):
        raise Rejected("bad header", f"nzyear and nzjday are {year} and {day}, which is no date")
    midnight_ns = UTCDateTime(year, 1, 1).ns + (day - 1) * 86400 * NS
    return after(midnight_ns, 3600 * hour + 60 * minute + second + millisecond / 1000)


def _place(floats: dict[str, float], latitude: str, longitude: str) -> dict[str, Any]:
    """Return the coordinates in the headers that `latitude` and `longitude` name."""
    if abs(floats.get(latitude, 0)) > 90 or abs(floats.get(longitude, 0)) > 360:
        raise Rejected("bad header", f"{latitude} and {longitude} are not a place on Earth")
    return {
        "latitude_deg": floats.get(latitude, math.nan),
        "longitude_deg": floats.get(longitude, math.nan),
    }


def _origin_ns(
    floats: dict[str, float], integers: dict[str, int], reference_ns: int, length_s: float
) -> int:
    """Return the origin time, or `NO_TIME` if it cannot belong to these samples.

    A catalogue then decides which event the trace belongs to.
    """
    origin_s = floats.get("o", 0 if integers.get("iztype") == ENUM_VALS["io"] else math.nan)
    plausible = -_EARLIEST_ORIGIN_S < origin_s - floats.get("b", 0) < length_s
    return after(reference_ns, origin_s) if plausible else NO_TIME


def _depth_km(depth: float, unit: str | None) -> float:
    """Return `evdp` in km.

    No earthquake is deeper than 800 km, so unless a unit is given, a larger value is taken to be in
    metres, as in older files.
    """
    in_metres = unit == "m" or (unit is None and abs(depth) > DEEPEST_KM)
    depth_km = depth / 1000 if in_metres else depth
    if abs(depth_km) > DEEPEST_KM:
        detail = f"evdp is {depth:g}, too deep in {'metres' if in_metres else 'km'}"
        raise Rejected("bad header", f"{detail}; correct it, or --depth-unit")
    return depth_km
