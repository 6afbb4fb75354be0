"""Which channels recorded each event, and their station files."""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import numpy as np
from lxml import etree
from obspy import UTCDateTime

from seisbatch.core.records import Event
from seisbatch.earth import geometry
from seisbatch.errors import SeisbatchError
from seisbatch.fetch.centre import Centre, Failed, TooLarge
from seisbatch.fetch.events import over_time, whole_xml
from seisbatch.fetch.folder import Folder
from seisbatch.ingest.formats import markup
from seisbatch.ingest.stations import code_of
from seisbatch.jobfile.keys import Fetch

_CHECK = whole_xml("FDSNStationXML")
_STATIONS_AT_ONCE = 25
#: A centre's clock, and its record of updates, may lag by this much.
_LAG_S = 86400
_DOCUMENT = (
    b'<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.2">'
    b"<Source>%b</Source><Created>1970-01-01T00:00:00</Created>%b</FDSNStationXML>\n"
)


@dataclass(frozen=True)
class Channel:
    """One epoch. `code` is NET.STA.LOC.CHA."""

    code: str
    start_ns: float
    end_ns: float
    latitude_deg: float
    longitude_deg: float
    rate_hz: float

    @property
    def station(self) -> str:
        return self.code.rsplit(".", 2)[0]


class Channels:
    """All that the centre has of the job's kinds, from one request."""

    def __init__(
        self, centre: Centre, settings: Fetch, span_ns: tuple[int, int], *, restricted: bool
    ) -> None:
        self._settings = settings
        try:
            replies = list(_listings(centre, settings, settings.networks, span_ns, restricted))
        except Failed as error:
            remedy = "Try again later, or name fewer networks in fetch.networks."
            raise SeisbatchError(f"{centre.address} lists no stations ({error})", remedy) from error
        found = {
            own
            for reply in replies
            if reply
            for own in _channels(reply)
            if self._rank(own) is not None
        }
        self._all = sorted(found, key=lambda own: (own.code, own.start_ns))
        table = np.array(
            [[c.start_ns, c.end_ns, c.latitude_deg, c.longitude_deg] for c in self._all]
        ).reshape(-1, 4)
        self._spans, self._places = table[:, :2], geometry.unit_vectors(table[:, 2], table[:, 3])

    def _rank(self, channel: Channel) -> int | None:
        """The place of its kind in `fetch.channels`, or None if the job does not want it."""
        network, station, _, code = channel.code.split(".")
        settings = self._settings
        for value, patterns in ((network, settings.networks), (station, settings.stations)):
            if not any(own.startswith("_") or fnmatchcase(value, own.upper()) for own in patterns):
                return None
        return next(
            (i for i, own in enumerate(settings.channels) if fnmatchcase(code, own.upper())), None
        )

    def around(self, event: Event) -> list[tuple[Channel, float]]:
        """With their distances. Each station gives the first of the job's kinds that it has."""
        distance = geometry.distance_deg(
            self._places, geometry.unit_vectors(event.latitude_deg, event.longitude_deg)
        )
        low, high = self._settings.distance_deg
        open_then = (self._spans[:, 0] <= event.time_ns) & (self._spans[:, 1] > event.time_ns)
        kinds: dict[str, dict[int | None, dict[str, tuple[Channel, float]]]] = defaultdict(
            lambda: defaultdict(dict)
        )
        for row in np.flatnonzero(open_then & (distance >= low) & (distance <= high)):
            own = self._all[row]
            kinds[own.station][self._rank(own)][own.code] = own, float(distance[row])
        return [
            pair
            for own in kinds.values()
            for pair in own[min(own, key=lambda rank: rank or 0)].values()
        ]


def _listings(
    centre: Centre,
    settings: Fetch,
    networks: Sequence[str],
    span_ns: tuple[int, int],
    restricted: bool,
) -> Iterator[bytes]:
    """A list that is too large is split by network, and a single network's by time."""
    query: dict[str, Any] = {"network": ",".join(networks), "station": ",".join(settings.stations)}
    query |= {"channel": ",".join(settings.channels)} | (
        {} if restricted else {"includerestricted": False}
    )

    def ask(start_ns: int, end_ns: int, level: str = "channel") -> bytes:
        times = {"starttime": UTCDateTime(ns=start_ns), "endtime": UTCDateTime(ns=end_ns)}
        return centre.ask_twice("get_stations", _CHECK, level=level, **times, **query)

    try:
        yield ask(*span_ns)
    except TooLarge:
        if any(set(own) & set("*?_") for own in networks):
            listed = (
                own
                for reply in over_time(partial(ask, level="network"), *span_ns)
                if reply
                for own in markup.elements(reply, "Network")
            )
            networks = sorted({own.get("code", "") for own in listed})
        if len(networks) < 2:
            yield from over_time(ask, *span_ns)
        for half in (networks[::2], networks[1::2]) if networks[1:] else ():
            yield from _listings(centre, settings, half, span_ns, restricted)


def _channels(reply: bytes) -> Iterator[Channel]:
    for element in markup.elements(reply, "Channel"):
        station, network = (own.get("code", "") for own in list(element.iterancestors())[:2])
        code = code_of(network, station, element.get("locationCode", ""), element.get("code", ""))
        try:
            start, end = (element.get(name) for name in ("startDate", "endDate"))
            latitude, longitude, rate_hz = (
                float(element.findtext(f"{{*}}{tag}") or "nan")
                for tag in ("Latitude", "Longitude", "SampleRate")
            )
            times = (
                (UTCDateTime(start).ns if start else -math.inf),
                (UTCDateTime(end).ns if end else math.inf),
            )
        except (ValueError, TypeError):
            continue
        if code.count(".") == 3 and " " not in code and math.isfinite(latitude + longitude):
            yield Channel(
                code, times[0], times[1], latitude, longitude, rate_hz if rate_hz > 0 else 40.0
            )
        element.clear()


def fetch_responses(centre: Centre, folder: Folder, wanted: Iterable[Channel]) -> int:
    """Bring the stations' files up to date, with all epochs, and count those that changed."""
    notes, now_s = folder.notes("stations"), time.time()
    needs: dict[str, set[str]] = defaultdict(set)
    for channel in wanted:
        needs[channel.station].add(f"{channel.code.rpartition('.')[2]} {channel.start_ns}")
    held = {
        name
        for name in needs
        if name in notes
        and needs[name] <= set(notes[name]["epochs"])
        and folder.station_file(name).exists()
    }
    stale, written = needs.keys() - held, 0
    if held:
        since_s = min(notes[name]["checked_s"] for name in held) - _LAG_S
        stale |= _updated(centre, held, since_s)
        notes |= {name: notes[name] | {"checked_s": now_s} for name in held - stale}
    for batch in _batches(stale):
        epochs = {
            name: sorted({*needs[name], *notes.get(name, {}).get("epochs", ())}) for name in batch
        }
        for name, content in _documents(centre, folder, batch, epochs).items():
            written += folder.write(folder.station_file(name), content)
            notes[name] = {"epochs": epochs[name], "checked_s": now_s}
        folder.keep("stations", notes)
    folder.keep("stations", notes)
    return written


def _batches(stations: Iterable[str]) -> Iterator[list[str]]:
    networks = defaultdict(list)
    for name in sorted(stations):
        networks[name.partition(".")[0]].append(name)
    for names in networks.values():
        yield from (
            names[i : i + _STATIONS_AT_ONCE] for i in range(0, len(names), _STATIONS_AT_ONCE)
        )


def _updated(centre: Centre, stations: set[str], since_s: float) -> set[str]:
    """Those that may have changed. If the centre cannot say, all of them."""
    networks = ",".join(sorted({name.partition(".")[0] for name in stations}))
    try:
        reply = centre.ask(
            "get_stations",
            _CHECK,
            network=networks,
            level="station",
            updatedafter=UTCDateTime(since_s),
        )
    except (Failed, TooLarge):
        return stations
    listed = markup.elements(reply, "Station") if reply else ()
    return stations & {
        code_of(own.getparent().get("code", ""), own.get("code", "")) for own in listed
    }


def _documents(
    centre: Centre,
    folder: Folder,
    names: Sequence[str],
    epochs: dict[str, list[str]],
    *,
    again: bool = True,
) -> dict[str, bytes]:
    """A StationXML document for each station. Those that a reply lacks are asked for once more."""
    codes = sorted({epoch.split()[0] for name in names for epoch in epochs[name]})
    query = {
        "network": names[0].partition(".")[0],
        "station": ",".join(name.partition(".")[2] for name in names),
    }
    found, cause = {}, "the centre has no response for it"
    try:
        reply = centre.ask(
            "get_stations", _CHECK, channel=",".join(codes), level="response", **query
        )
        found = (
            {name: own for name, own in _by_station(reply).items() if name in names}
            if reply
            else {}
        )
    except TooLarge:
        if len(names) > 1:
            halves = names[: len(names) // 2], names[len(names) // 2 :]
            return {
                k: v for half in halves for k, v in _documents(centre, folder, half, epochs).items()
            }
        cause, again = "HTTP 413: the centre finds even this too large", False
    except Failed as error:
        cause, again = str(error), False
    if (missing := [name for name in names if name not in found]) and again:
        return found | _documents(centre, folder, missing, epochs, again=False)
    folder.failures += [(f"responses of {name}", cause) for name in missing]
    return found


def _by_station(reply: bytes) -> dict[str, bytes]:
    """Without what changes from one reply to the next, so that an unchanged file stays so."""
    networks: dict[str, list[bytes]] = defaultdict(list)
    for station in markup.elements(reply, "Station"):
        network = station.getparent()
        alone = etree.Element(network.tag, network.attrib, nsmap=network.nsmap)
        alone.extend(
            deepcopy(own)
            for own in (
                *network.iterfind("{*}Description"),
                *network.iterfind("{*}Identifier"),
                station,
            )
        )
        networks[code_of(network.get("code", ""), station.get("code", ""))].append(
            markup.text_of(alone)
        )
        station.clear()
    return {name: _DOCUMENT % (b"seisbatch fetch", b"".join(own)) for name, own in networks.items()}
