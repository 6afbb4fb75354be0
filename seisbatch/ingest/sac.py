"""SAC binary files, of either byte order."""

import io
import math
from typing import Any

import numpy as np
from obspy import UTCDateTime
from obspy.io.sac import arrayio
from obspy.io.sac.header import ENUM_VALS, FLOATHDRS, INTHDRS, STRHDRS

from seisbatch.errors import Rejected
from seisbatch.records import Event, Motion, Trace
from seisbatch.times import NO_TIME, after

_HEADER_BYTES = 632
_UNSET = -12345
_MARKERS = ("a", *(f"t{i}" for i in range(10)))
_HEADERS = ("gcarc", "dist", "az", "baz", *(f"user{i}" for i in range(10)))
_UNITS: dict[int, Motion] = {
    ENUM_VALS["idisp"]: "displacement",
    ENUM_VALS["ivel"]: "velocity",
    ENUM_VALS["iacc"]: "acceleration",
}
#: No earthquake is this deep, so a larger `evdp` is in metres, as older SAC files have it.
_DEEPEST_KM = 800


def read_sac(content: bytes, path: str) -> list[Trace]:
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
    markers = {slot: after(zero_ns, real[slot]) for slot in _MARKERS if slot in real}
    named = {text["k" + slot]: time for slot, time in reversed(markers.items()) if text["k" + slot]}
    return [
        Trace(
            network=text["knetwk"],
            station=text["kstnm"],
            location=text["khole"].strip("-"),
            channel=text["kcmpnm"],
            start_ns=after(zero_ns, real.get("b", 0)),
            rate_hz=_rate_hz(real["delta"]),
            samples=samples,
            path=path,
            event=_event(real, whole, zero_ns),
            **_place(real, "stla", "stlo"),
            elevation_m=real.get("stel", math.nan),
            azimuth_deg=real.get("cmpaz", math.nan),
            dip_deg=_dip_deg(real.get("cmpinc", math.nan), text["kcmpnm"]),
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
    midnight_ns = UTCDateTime(year=year, julday=day).ns
    return after(midnight_ns, 3600 * hour + 60 * minute + second + millisecond / 1000)


def _place(real: dict[str, float], latitude: str, longitude: str) -> dict[str, Any]:
    if abs(real.get(latitude, 0)) > 90 or abs(real.get(longitude, 0)) > 360:
        raise Rejected("bad header", f"{latitude} and {longitude} are not a place on Earth")
    return {
        "latitude_deg": real.get(latitude, math.nan),
        "longitude_deg": real.get(longitude, math.nan),
    }


def _event(real: dict[str, float], whole: dict[str, int], zero_ns: int) -> Event:
    origin_s = real.get("o", 0 if whole.get("iztype") == ENUM_VALS["io"] else None)
    depth = real.get("evdp", math.nan)
    if depth > 1000 * _DEEPEST_KM:
        raise Rejected("bad header", f"evdp is {depth:g}, too deep in metres as in km")
    return Event(
        time_ns=NO_TIME if origin_s is None else after(zero_ns, origin_s),
        depth_km=depth / 1000 if abs(depth) > _DEEPEST_KM else depth,
        magnitude=real.get("mag", math.nan),
        **_place(real, "evla", "evlo"),
    )


def _dip_deg(inclination_deg: float, channel: str) -> float:
    """SAC counts from the vertical, but some writers store SEED's dip, which the name betrays."""
    level_by_name = channel[-1:].upper() in ("N", "E", "R", "T")
    is_dip = inclination_deg < 0 or (level_by_name and inclination_deg == 0)
    return inclination_deg if is_dip else inclination_deg - 90
