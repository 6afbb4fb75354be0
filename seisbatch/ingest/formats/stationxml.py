"""StationXML, channel by channel. A response that many channels share is evaluated once."""

import hashlib
import io
import math
import warnings
from typing import Any

import numpy as np
import obspy

from seisbatch.core.records import Response
from seisbatch.errors import one_line
from seisbatch.ingest.formats import markup, responses, sensitivity, stages
from seisbatch.ingest.reader_warnings import warn
from seisbatch.ingest.stations import UNKNOWN_RATE_HZ, Epoch, code_of

#: For each field of a trace, its XML tag and the largest absolute value that is accepted.
_PLACE = {
    "latitude_deg": ("Latitude", 90),
    "longitude_deg": ("Longitude", 360),
    "elevation_m": ("Elevation", math.inf),
    "azimuth_deg": ("Azimuth", 720),
    "dip_deg": ("Dip", 90),
}
#: The smallest document in which ObsPy will read a response.
_DOCUMENT = (
    (
        '<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.2"><Source/>'
        '<Created>2000-01-01</Created><Network code="N"><Station code="S">{0}<Site><Name/></Site>'
        '<Channel code="C" locationCode="">{0}<Depth>0</Depth>%b</Channel></Station></Network>'
        "</FDSNStationXML>"
    )
    .format("<Latitude>0</Latitude><Longitude>0</Longitude><Elevation>0</Elevation>")
    .encode()
)
_CACHE_SIZE = 4096
#: Responses by the hash of their XML and their sampling rate. It is emptied when it is full.
_response_cache: dict[tuple[bytes, float], responses.Tabulated] = {}


def read_stationxml(content: bytes) -> list[Epoch]:
    """Return the epochs of all stations and channels. A bad one is passed over with a warning."""
    epochs = []
    for element in markup.elements(content, "Station", "Channel"):
        # From the network down to this element, without the root of the document.
        codes = [node.get("code", "") for node in (element, *element.iterancestors())][-2::-1]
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
        value = _number(element, tag)
        if math.isfinite(value):
            if abs(value) > limit:
                raise ValueError(f"its {tag} is {value:g}")
            place[name] = value
    response, note, doubt = None, "", ""
    if markup.name_of(element) == "Channel":
        rate_hz = _number(element, "SampleRate")
        if not 1e-3 < rate_hz < 1e7:
            rate_hz = UNKNOWN_RATE_HZ
        response, note = _response(element.find("{*}Response"), rate_hz)
        doubt = _doubt(response, element.find("{*}Response"))
    start, end = (element.get(name) for name in ("startDate", "endDate"))
    return Epoch(
        code=code,
        start_ns=obspy.UTCDateTime(start).ns if start else -math.inf,
        end_ns=obspy.UTCDateTime(end).ns if end else math.inf,
        place=place,
        response=response,
        note=note,
        doubt=doubt,
    )


def _number(element: Any, tag: str) -> float:
    return float((element.findtext(f"{{*}}{tag}") or "").strip() or "nan")


def _doubt(response: Response | None, element: Any) -> str:
    """Return how the stages of a `Response` element disagree with its sensitivity, or ''."""
    stated = element.find("{*}InstrumentSensitivity") if response else None
    if stated is None:
        return ""
    paths = "{*}Stage/{*}StageGain/{*}Value", "{*}Stage/{*}PolesZeros/{*}NormalizationFactor"
    try:
        factors = [float(node.text) for path in paths for node in element.iterfind(path)]
        value, frequency_hz = _number(stated, "Value"), _number(stated, "Frequency")
    except (TypeError, ValueError):
        return ""
    units = stated.findtext("{*}InputUnits/{*}Name") or ""
    return sensitivity.doubt(response, np.nan_to_num(value), frequency_hz, units, factors)


def _response(element: Any, rate_hz: float) -> responses.Tabulated:
    """Tabulate a `Response` element, straight from the XML if possible and else through ObsPy."""
    if element is None:
        return responses.tabulate(None, rate_hz)
    text = markup.text_of(element)
    key = (hashlib.sha256(text).digest(), rate_hz)
    if key not in _response_cache:
        if len(_response_cache) == _CACHE_SIZE:
            _response_cache.clear()
        if response := stages.tabulate(element, rate_hz):
            _response_cache[key] = response, ""
            return _response_cache[key]
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="obspy")
                inventory = obspy.read_inventory(io.BytesIO(_DOCUMENT % text), format="STATIONXML")
            _response_cache[key] = responses.tabulate(inventory[0][0][0].response, rate_hz)
        except Exception as error:  # ObsPy raises all sorts on a malformed stage
            _response_cache[key] = None, f"its response cannot be read ({one_line(error)[:80]})"
    return _response_cache[key]
