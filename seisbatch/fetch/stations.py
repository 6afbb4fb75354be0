"""Find the channels that recorded each event, and fetch their station files."""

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
from seisbatch.fetch.events import ask_over_time, xml_checker
from seisbatch.fetch.folder import Folder
from seisbatch.ingest.formats import markup
from seisbatch.ingest.stations import code_of
from seisbatch.jobfile.keys import Fetch

_CHECK_STATION_XML = xml_checker("FDSNStationXML")
_STATIONS_AT_ONCE = 25
#: A centre's clock, and its record of updates, may lag by this much.
_CENTRE_LAG_S = 86400
_STATION_XML = (
    b'<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.2">'
    b"<Source>%b</Source><Created>1970-01-01T00:00:00</Created>%b</FDSNStationXML>\n"
)


@dataclass(frozen=True)
class Channel:
    """One epoch of one channel.

    `code` is NET.STA.LOC.CHA. The times are in nanoseconds since 1970, and infinite at an open end.
    """

    code: str
    start_ns: float
    end_ns: float
    latitude_deg: float
    longitude_deg: float
    rate_hz: float

    @property
    def station(self) -> str:
        """Return the station's code, as NET.STA."""
        return self.code.rsplit(".", 2)[0]


class Channels:
    """All channel epochs at a centre that match the job's codes, listed once for all events.

    Args:
        centre: The centre to ask.
        settings: They give the codes and the distances that are wanted.
        span_ns: The span of time that holds all events, in nanoseconds since 1970.
        restricted: Whether to list restricted channels too.
    """

    def __init__(
        self, centre: Centre, settings: Fetch, span_ns: tuple[int, int], *, restricted: bool
    ) -> None:
        self._settings = settings
        try:
            replies = list(
                _request_channel_lists(centre, settings, settings.networks, span_ns, restricted)
            )
        except Failed as error:
            remedy = "Try again later, or name fewer networks in fetch.networks."
            raise SeisbatchError(f"{centre.address} lists no stations ({error})", remedy) from error
        wanted = set()
        for reply in filter(None, replies):
            for channel in _parse_channels(reply):
                if self._preference(channel) is not None:
                    wanted.add(channel)
        self._epochs = sorted(wanted, key=lambda channel: (channel.code, channel.start_ns))
        rows = [
            [channel.start_ns, channel.end_ns, channel.latitude_deg, channel.longitude_deg]
            for channel in self._epochs
        ]
        table = np.array(rows).reshape(-1, 4)
        self._spans_ns = table[:, :2]
        self._unit_vectors = geometry.unit_vectors(table[:, 2], table[:, 3])

    def _preference(self, channel: Channel) -> int | None:
        """Return the index of the channel's pattern in `fetch.channels`, or None if unwanted."""
        network, station, _, code = channel.code.split(".")
        settings = self._settings
        for value, patterns in ((network, settings.networks), (station, settings.stations)):
            # Only the centre knows the members of a virtual network, whose code begins with "_".
            if not any(
                pattern.startswith("_") or fnmatchcase(value, pattern.upper())
                for pattern in patterns
            ):
                return None
        for index, pattern in enumerate(settings.channels):
            if fnmatchcase(code, pattern.upper()):
                return index
        return None

    def around(self, event: Event) -> list[tuple[Channel, float]]:
        """Return the channels to fetch for an event, each with its distance in degrees.

        They were recording at the origin time, within the job's range of distances. Each station
        gives those that match the first pattern in `fetch.channels` that it has.
        """
        epicentre = geometry.unit_vectors(event.latitude_deg, event.longitude_deg)
        distance_deg = geometry.distance_deg(self._unit_vectors, epicentre)
        low, high = self._settings.distance_deg
        start_ns, end_ns = self._spans_ns.T
        recording = (start_ns <= event.time_ns) & (end_ns > event.time_ns)
        # The keys are the station, then the preference, and then the channel's code.
        by_station: dict[str, dict[int | None, dict[str, tuple[Channel, float]]]] = defaultdict(
            lambda: defaultdict(dict)
        )
        for row in np.flatnonzero(recording & (distance_deg >= low) & (distance_deg <= high)):
            channel = self._epochs[row]
            by_code = by_station[channel.station][self._preference(channel)]
            by_code[channel.code] = channel, float(distance_deg[row])
        chosen: list[tuple[Channel, float]] = []
        for by_preference in by_station.values():
            best = min(by_preference, key=lambda preference: preference or 0)
            chosen += by_preference[best].values()
        return chosen


def _request_channel_lists(
    centre: Centre,
    settings: Fetch,
    networks: Sequence[str],
    span_ns: tuple[int, int],
    restricted: bool,
) -> Iterator[bytes]:
    """Yield StationXML replies that together list the channels of these networks.

    A request that is too large is split by network, and that for a single network by time.
    """
    query: dict[str, Any] = {
        "network": ",".join(networks),
        "station": ",".join(settings.stations),
        "channel": ",".join(settings.channels),
    }
    if not restricted:
        query["includerestricted"] = False

    def ask(start_ns: int, end_ns: int, level: str = "channel") -> bytes:
        times = {"starttime": UTCDateTime(ns=start_ns), "endtime": UTCDateTime(ns=end_ns)}
        return centre.ask_twice("get_stations", _CHECK_STATION_XML, level=level, **times, **query)

    try:
        yield ask(*span_ns)
    except TooLarge:
        if any(set(pattern) & set("*?_") for pattern in networks):
            # Wildcards and virtual networks can be split only once their members are known.
            codes: set[str] = set()
            for reply in filter(None, ask_over_time(partial(ask, level="network"), *span_ns)):
                codes.update(
                    network.get("code", "") for network in markup.elements(reply, "Network")
                )
            networks = sorted(codes)
        if len(networks) < 2:
            yield from ask_over_time(ask, *span_ns)
        else:
            for half in (networks[::2], networks[1::2]):
                yield from _request_channel_lists(centre, settings, half, span_ns, restricted)


def _parse_channels(reply: bytes) -> Iterator[Channel]:
    """Yield the channel epochs in a StationXML reply, except those with faulty codes or values.

    A channel that states no sampling rate is taken to have 40 Hz.
    """
    for element in markup.elements(reply, "Channel"):
        station, network = (parent.get("code", "") for parent in list(element.iterancestors())[:2])
        code = code_of(network, station, element.get("locationCode", ""), element.get("code", ""))
        try:
            start, end = (element.get(name) for name in ("startDate", "endDate"))
            latitude, longitude, rate_hz = (
                float(element.findtext(f"{{*}}{tag}") or "nan")
                for tag in ("Latitude", "Longitude", "SampleRate")
            )
            start_ns = UTCDateTime(start).ns if start else -math.inf
            end_ns = UTCDateTime(end).ns if end else math.inf
        except (ValueError, TypeError):
            continue
        if code.count(".") == 3 and " " not in code and math.isfinite(latitude + longitude):
            yield Channel(
                code, start_ns, end_ns, latitude, longitude, rate_hz if rate_hz > 0 else 40.0
            )
        element.clear()


def fetch_responses(centre: Centre, folder: Folder, wanted: Iterable[Channel]) -> int:
    """Bring the files of these channels' stations up to date, and return how many have changed.

    A file holds all epochs of its channels, with their responses.
    """
    # For each station this holds the epochs that its file was fetched for, and when it was checked.
    state = folder.read_state("stations")
    now_s = time.time()
    needed_epochs: dict[str, set[str]] = defaultdict(set)
    for channel in wanted:
        needed_epochs[channel.station].add(f"{channel.code.rpartition('.')[2]} {channel.start_ns}")
    complete = {
        station
        for station in needed_epochs
        if station in state
        and needed_epochs[station] <= set(state[station]["epochs"])
        and folder.station_file(station).exists()
    }
    stale = needed_epochs.keys() - complete
    if complete:
        since_s = min(state[station]["checked_s"] for station in complete) - _CENTRE_LAG_S
        stale |= _updated_since(centre, complete, since_s)
        state |= {station: state[station] | {"checked_s": now_s} for station in complete - stale}
    written_count = 0
    for batch in _batches(stale):
        epochs = {
            station: sorted({*needed_epochs[station], *state.get(station, {}).get("epochs", ())})
            for station in batch
        }
        for station, content in _request_responses(centre, folder, batch, epochs).items():
            if folder.write(folder.station_file(station), content):
                written_count += 1
            state[station] = {"epochs": epochs[station], "checked_s": now_s}
        folder.write_state("stations", state)
    folder.write_state("stations", state)
    return written_count


def _batches(stations: Iterable[str]) -> Iterator[list[str]]:
    """Yield the stations in batches of one network each, small enough for one request."""
    by_network = defaultdict(list)
    for station in sorted(stations):
        by_network[station.partition(".")[0]].append(station)
    for members in by_network.values():
        for first in range(0, len(members), _STATIONS_AT_ONCE):
            yield members[first : first + _STATIONS_AT_ONCE]


def _updated_since(centre: Centre, stations: set[str], since_s: float) -> set[str]:
    """Return the stations that may have changed, or all of them if the centre cannot say."""
    networks = ",".join(sorted({name.partition(".")[0] for name in stations}))
    try:
        reply = centre.ask(
            "get_stations",
            _CHECK_STATION_XML,
            network=networks,
            level="station",
            updatedafter=UTCDateTime(since_s),
        )
    except (Failed, TooLarge):
        return stations
    elements = markup.elements(reply, "Station") if reply else ()
    return stations & {
        code_of(element.getparent().get("code", ""), element.get("code", ""))
        for element in elements
    }


def _request_responses(
    centre: Centre,
    folder: Folder,
    names: Sequence[str],
    epochs: dict[str, list[str]],
    *,
    retry: bool = True,
) -> dict[str, bytes]:
    """Return a StationXML document for each of these stations, which share a network.

    With `retry`, stations that the reply lacks are asked for once more. Those that cannot be had
    are added to the folder's failures.
    """
    codes = sorted({epoch.split()[0] for name in names for epoch in epochs[name]})
    query = {
        "network": names[0].partition(".")[0],
        "station": ",".join(name.partition(".")[2] for name in names),
    }
    documents: dict[str, bytes] = {}
    cause = "the centre has no response for it"
    try:
        reply = centre.ask(
            "get_stations", _CHECK_STATION_XML, channel=",".join(codes), level="response", **query
        )
        if reply:
            served = _split_by_station(reply)
            documents = {name: document for name, document in served.items() if name in names}
    except TooLarge:
        if len(names) > 1:
            middle = len(names) // 2
            first_half = _request_responses(centre, folder, names[:middle], epochs)
            return first_half | _request_responses(centre, folder, names[middle:], epochs)
        cause = "HTTP 413: the centre finds even this too large"
        retry = False
    except Failed as error:
        cause = str(error)
        retry = False
    missing = [name for name in names if name not in documents]
    if missing and retry:
        return documents | _request_responses(centre, folder, missing, epochs, retry=False)
    folder.failures += [(f"responses of {name}", cause) for name in missing]
    return documents


def _split_by_station(reply: bytes) -> dict[str, bytes]:
    """Return a StationXML document for each station in a reply, by NET.STA.

    What changes from one reply to the next, such as the time of creation, is left out. So the file
    of an unchanged station stays the same.
    """
    network_xml: dict[str, list[bytes]] = defaultdict(list)
    for station in markup.elements(reply, "Station"):
        network = station.getparent()
        children = (
            *network.iterfind("{*}Description"),
            *network.iterfind("{*}Identifier"),
            station,
        )
        one_station_network = etree.Element(network.tag, network.attrib, nsmap=network.nsmap)
        one_station_network.extend(deepcopy(child) for child in children)
        name = code_of(network.get("code", ""), station.get("code", ""))
        network_xml[name].append(markup.text_of(one_station_network))
        station.clear()
    return {
        name: _STATION_XML % (b"seisbatch fetch", b"".join(parts))
        for name, parts in network_xml.items()
    }
