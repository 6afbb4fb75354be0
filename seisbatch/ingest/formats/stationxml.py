"""StationXML, channel by channel. A response that many channels share is evaluated once."""

import hashlib
import io
import math
import warnings
from typing import Any

import obspy

from seisbatch.errors import one_line
from seisbatch.ingest.formats import markup, responses, stages
from seisbatch.ingest.reader_warnings import warn
from seisbatch.ingest.stations import UNKNOWN_RATE_HZ, Epoch, code_of

_PLACE = {
    "latitude_deg": ("Latitude", 90),
    "longitude_deg": ("Longitude", 360),
    "elevation_m": ("Elevation", math.inf),
    "azimuth_deg": ("Azimuth", 720),
    "dip_deg": ("Dip", 90),
}
#: The least that ObsPy needs around a response.
_AROUND = (
    (
        '<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.2"><Source/>'
        '<Created>2000-01-01</Created><Network code="N"><Station code="S">{0}<Site><Name/></Site>'
        '<Channel code="C" locationCode="">{0}<Depth>0</Depth>%b</Channel></Station></Network>'
        "</FDSNStationXML>"
    )
    .format("<Latitude>0</Latitude><Longitude>0</Longitude><Elevation>0</Elevation>")
    .encode()
)
_KEPT = 4096
_evaluated: dict[tuple[bytes, float], responses.Tabulated] = {}


def read_stationxml(content: bytes) -> list[Epoch]:
    epochs = []
    for element in markup.elements(content, "Station", "Channel"):
        codes = [own.get("code", "") for own in (element, *element.iterancestors())][-2::-1]
        if markup.name_of(element) == "Channel":
            codes.insert(-1, element.get("locationCode", ""))
        try:
            epochs.append(_epoch(code_of(*codes), element))
        except (ValueError, TypeError, OverflowError) as error:
            warn(f"{'.'.join(codes)} is passed over ({one_line(error)})")
        element.clear()
    return epochs


def _epoch(code: str, element: Any) -> Epoch:
    place = {}
    for name, (tag, limit) in _PLACE.items():
        if math.isfinite(value := _number(element, tag)):
            if abs(value) > limit:
                raise ValueError(f"its {tag} is {value:g}")
            place[name] = value
    response, note = None, ""
    if markup.name_of(element) == "Channel":
        rate_hz = _number(element, "SampleRate")
        rate_hz = rate_hz if 1e-3 < rate_hz < 1e7 else UNKNOWN_RATE_HZ
        response, note = _response(element.find("{*}Response"), rate_hz)
    start, end = (element.get(name) for name in ("startDate", "endDate"))
    return Epoch(
        code=code,
        start_ns=obspy.UTCDateTime(start).ns if start else -math.inf,
        end_ns=obspy.UTCDateTime(end).ns if end else math.inf,
        place=place,
        response=response,
        note=note,
    )


def _number(element: Any, tag: str) -> float:
    return float((element.findtext(f"{{*}}{tag}") or "").strip() or "nan")


def _response(element: Any, rate_hz: float) -> responses.Tabulated:
    if element is None:
        return responses.tabulate(None, rate_hz)
    text = markup.text_of(element)
    if (key := (hashlib.sha256(text).digest(), rate_hz)) not in _evaluated:
        if len(_evaluated) == _KEPT:
            _evaluated.clear()
        if usual := stages.tabulate(element, rate_hz):
            _evaluated[key] = usual, ""
            return _evaluated[key]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="obspy")
                parsed = obspy.read_inventory(io.BytesIO(_AROUND % text), format="STATIONXML")
            _evaluated[key] = responses.tabulate(parsed[0][0][0].response, rate_hz)
        except Exception as error:  # ObsPy raises all sorts on a malformed stage
            _evaluated[key] = None, f"its response cannot be read ({one_line(error)[:80]})"
    return _evaluated[key]
