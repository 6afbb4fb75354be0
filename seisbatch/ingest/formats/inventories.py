"""Station files: StationXML, RESP, SEED headers, tables of coordinates, and ObsPy's others."""

import copy
import io
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import obspy

from seisbatch.core.records import Response
from seisbatch.core.times import NO_TIME
from seisbatch.ingest.detect import STATION_COLUMNS, Kind
from seisbatch.ingest.formats import foreign, responses, sensitivity
from seisbatch.ingest.formats.polezero import read_polezero
from seisbatch.ingest.formats.stationxml import read_stationxml
from seisbatch.ingest.reader_warnings import warn
from seisbatch.ingest.stations import UNKNOWN_RATE_HZ, Epoch, code_of
from seisbatch.storage.files import read_bytes, read_text, read_xml

_PLACE = {"latitude_deg": "latitude", "longitude_deg": "longitude", "elevation_m": "elevation"}
_DIRECTION = {"azimuth_deg": "azimuth", "dip_deg": "dip"}


def read_epochs(path: Path, kind: Kind) -> list[Epoch]:
    """Return the station and channel epochs in a station file of this kind."""
    if kind == "polezero":
        return read_polezero(path)
    if kind == "station table":
        return _read_table(path)
    if kind == "stationxml":
        return read_stationxml(read_xml(path))
    if kind == "obspy stations":
        return from_inventory(foreign.read(path, "inventory"))
    # ObsPy would take a path for a pattern of names, so it is given the content.
    content = read_text(path).encode() if kind == "resp" else read_bytes(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=UserWarning, module="obspy")
        inventory = obspy.read_inventory(io.BytesIO(content), format=kind.upper())
    return from_inventory(inventory, placed=kind != "resp")  # ObsPy makes up a RESP's coordinates


def from_inventory(inventory: Any, *, placed: bool = True) -> list[Epoch]:
    """Return the station and channel epochs of an ObsPy inventory.

    If `placed` is false, its coordinates and orientations are ignored.
    """
    epochs = []
    for network in inventory:
        for station in network:
            if placed:
                epochs.append(_epoch(code_of(network.code, station.code), station, _PLACE))
            for channel in station:
                code = code_of(network.code, station.code, channel.location_code, channel.code)
                rate_hz = float(channel.sample_rate or UNKNOWN_RATE_HZ)
                response, note = responses.tabulate(copy.deepcopy(channel.response), rate_hz)
                epoch = _epoch(code, channel, _PLACE | _DIRECTION if placed else {})
                doubt = _doubt(response, channel.response)
                epochs.append(replace(epoch, response=response, note=note, doubt=doubt))
    return epochs


def _doubt(response: Response | None, stages: Any) -> str:
    """Return how the `stages` of an ObsPy response disagree with its sensitivity, or ''."""
    stated = stages.instrument_sensitivity if response else None
    if not stated or not stated.value or stated.frequency is None:
        return ""
    factors = [
        getattr(stage, name, None) or 1
        for stage in stages.response_stages
        for name in ("stage_gain", "normalization_factor")
    ]
    units = stated.input_units or ""
    return sensitivity.doubt(response, stated.value, stated.frequency, units, factors)


def _epoch(code: str, node: Any, fields: dict[str, str]) -> Epoch:
    values = {name: getattr(node, attribute) for name, attribute in fields.items()}
    return Epoch(
        code=code,
        start_ns=node.start_date.ns if node.start_date else -math.inf,
        end_ns=node.end_date.ns if node.end_date else math.inf,
        place={name: float(value) for name, value in values.items() if value is not None},
    )


def _read_table(path: Path) -> list[Epoch]:
    """Read FDSN text at station or channel level, or any table of stations and coordinates."""
    from seisbatch.text.tables import read_user_table  # imports pandas

    table = read_user_table(path, STATION_COLUMNS, lenient=True)
    station, latitude, longitude = (table.first_of(names) for names in STATION_COLUMNS)
    codes = table.text(table.first_of(("network", "net"))) + "." + table.text(station)
    channels = "." + table.text("location").str.strip("-") + "." + table.text("channel")
    codes += channels.where(table.text("channel") != "", "")
    places = {
        "latitude_deg": table.numbers(latitude, -90, 90),
        "longitude_deg": table.numbers(longitude, -180, 360),
        "elevation_m": table.numbers(table.first_of(("elevation", "elevation_m"))),
        "azimuth_deg": table.numbers("azimuth", -360, 360),
        "dip_deg": table.numbers("dip", -90, 90),
    }
    starts, ends = (table.times_ns(name, whole_days=True) for name in ("starttime", "endtime"))
    return [
        Epoch(
            code=code.upper(),
            start_ns=int(starts[line]),
            end_ns=math.inf if ends[line] == NO_TIME else int(ends[line]),
            place={
                name: float(column[line])
                for name, column in places.items()
                if math.isfinite(column[line])
            },
        )
        for line, code in codes[table.good_lines(warn)].items()
    ]
