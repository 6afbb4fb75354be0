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
_EARLIEST_ORIGIN_S = 6 * 3600


def read_sac(content: bytes, path: str, depth_unit: str | None = None) -> list[Trace]:
    if len(content) < _HEADER_BYTES:
        raise Rejected("truncated", f"{len(content)} bytes are less than a SAC header")
    floats, integers, texts, _ = arrayio.read_sac(io.BytesIO(content), headonly=True)
    # Through its shortest decimal, so that a delta of 0.1 is not read as 0.100000001.
    real = {
        name: float(str(value))
        for name, value in zip(FLOATHDRS, floats, strict=True)
        if value != _UNSET and math.isfinite(value)
    }
    whole = {n: int(v) for n, v in zip(INTHDRS, integers, strict=True) if v != _UNSET}
    text = {name: _text(value) for name, value in zip(STRHDRS, texts, strict=True)}
    count = whole.get("npts", 0)
    if whole.get("leven", 1) == 0 or whole.get("iftype", 1) not in (1, ENUM_VALS["iunkn"]):
        raise Rejected("unreadable", "the SAC file is not an evenly sampled time series")
    if count < 1 or real.get("delta", 0) <= 0:
        raise Rejected("unreadable", "the SAC header gives no samples or no sampling interval")
    if len(content) < _HEADER_BYTES + 4 * count:
        held = (len(content) - _HEADER_BYTES) // 4
        raise Rejected("truncated", f"the file holds {held} of its {count} samples")
    samples = np.frombuffer(content, floats.dtype, count, _HEADER_BYTES).astype(np.float32)

    zero_ns = _reference_ns(whole)
    markers = {
        slot: after(zero_ns, real[slot])
        for slot in _MARKERS
        if abs(real.get(slot, _NO_PICK)) < _NO_PICK
    }
    named = {text["k" + slot]: time for slot, time in reversed(markers.items()) if text["k" + slot]}
    channel, location = channels.split_channel(text["kcmpnm"], text["khole"])
    azimuth = real.get("cmpaz", math.nan)
    dip = channels.dip_deg(real.get("cmpinc", math.nan), channel)
    event = Event(
        time_ns=_origin_ns(real, whole, zero_ns, count * real["delta"]),
        depth_km=_depth_km(real.get("evdp", math.nan), depth_unit),
        magnitude=real.get("mag", math.nan),
        **_place(real, "evla", "evlo"),
    )
    return [
        Trace(
            network=text["knetwk"].upper(),
            station=text["kstnm"].upper(),
            location=location,
            channel=channel or channels.name_by_direction(azimuth, dip),
            start_ns=after(zero_ns, real.get("b", 0)),
            rate_hz=_rate_hz(real["delta"]),
            samples=samples,
            path=path,
            event=event,
            **_place(real, "stla", "stlo"),
            elevation_m=real.get("stel", math.nan),
            azimuth_deg=azimuth,
            dip_deg=dip,
            units=_UNITS.get(whole.get("idep", 0), ""),
            markers={**named, **markers},
            headers={name: real[name] for name in _HEADERS if name in real},
        )
    ]


def _text(value: bytes) -> str:
    text = value.partition(b"\0")[0].decode("ascii", "replace").strip()
    return "" if text.startswith(str(_UNSET)) else text


def _rate_hz(delta_s: float) -> float:
    """A whole rate, if 32 bits cannot tell the interval from that rate's."""
    rate = 1 / delta_s
    return float(round(rate)) if abs(rate - round(rate)) < 2e-7 * rate else rate


def _reference_ns(whole: dict[str, int]) -> int:
    if "nzyear" not in whole:
        return 0
    year = whole["nzyear"] + 1900 * (whole["nzyear"] < 100)
    day, hour, minute, second, millisecond = (
        whole.get("nz" + name, int(name == "jday"))
        for name in ("jday", "hour", "min", "sec", "msec")
    )
    if not (1678 <= year <= 2261 and 1 <= day <= 366):
        raise Rejected("bad header", f"nzyear and nzjday are {year} and {day}, which is no date")
    midnight_ns = UTCDateTime(year, 1, 1).ns + (day - 1) * 86400 * NS
    return after(midnight_ns, 3600 * hour + 60 * minute + second + millisecond / 1000)


def _place(real: dict[str, float], latitude: str, longitude: str) -> dict[str, Any]:
    if abs(real.get(latitude, 0)) > 90 or abs(real.get(longitude, 0)) > 360:
        raise Rejected("bad header", f"{latitude} and {longitude} are not a place on Earth")
    return {
        "latitude_deg": real.get(latitude, math.nan),
        "longitude_deg": real.get(longitude, math.nan),
    }


def _origin_ns(real: dict[str, float], whole: dict[str, int], zero_ns: int, length_s: float) -> int:
    """An origin that cannot belong to these samples is unknown, so that a catalogue settles it."""
    origin_s = real.get("o", 0 if whole.get("iztype") == ENUM_VALS["io"] else math.nan)
    plausible = -_EARLIEST_ORIGIN_S < origin_s - real.get("b", 0) < length_s
    return after(zero_ns, origin_s) if plausible else NO_TIME


def _depth_km(depth: float, unit: str | None) -> float:
    """No earthquake is deeper than 800 km, so a larger value is in metres, as in older files."""
    in_metres = unit == "m" or (unit is None and abs(depth) > DEEPEST_KM)
    if abs(found := depth / 1000 if in_metres else depth) > DEEPEST_KM:
        detail = f"evdp is {depth:g}, too deep in {'metres' if in_metres else 'km'}"
        raise Rejected("bad header", f"{detail}; correct it, or --depth-unit")
    return found
