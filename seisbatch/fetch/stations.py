"""Fetch the station files, with the responses of the channels that have waveforms."""

import re
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy

from lxml import etree
from obspy import UTCDateTime

from seisbatch.fetch.catalogue import xml_checker
from seisbatch.fetch.centre import Centre, Failed, TooLarge
from seisbatch.fetch.channels import Channel, Channels
from seisbatch.fetch.folder import Folder
from seisbatch.ingest.formats import markup
from seisbatch.ingest.stations import code_of

__all__ = ["Channel", "Channels", "StationFiles", "fetch_responses"]

_CHECK_STATION_XML = xml_checker("FDSNStationXML")
_RESPONSE = re.compile(rb"<(\w+:)?(Stage|InstrumentSensitivity|InstrumentPolynomial)\b")
_NO_RESPONSE = "the centre has no response for it"
_STATIONS_AT_ONCE = 25
#: A request is tried so often before it is halved. After so many failures no more are halved, since
#: the service itself seems to be down.
_TRIES, _MOST_FAILURES = 3, 8
#: A centre's clock, and its record of updates, may lag by this much.
_CENTRE_LAG_S = 86400
_STATION_XML = (
    b'<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.2">'
    b"<Source>%b</Source><Created>1970-01-01T00:00:00</Created>%b</FDSNStationXML>\n"
)


class StationFiles:
    """The StationXML files of a folder. Each holds all epochs of its channels, with responses.

    Attributes:
        written: The stations whose files this run has made or changed.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        #: By file: the `epochs` that it was fetched for, its `centre`, and when it was checked.
        self._state = folder.read_state("stations")
        self._tried: set[tuple[str, str]] = set()
        self.written: set[str] = set()

    def add(self, centre: Centre, wanted: Iterable[Channel]) -> None:
        """Fetch those files that lack any of these channels, unless this run has tried already."""
        with self._folder.lock:
            needed = self._needed(centre, wanted)
            lacking = {
                station: epochs
                for station, epochs in needed.items()
                if not self._holds(centre, station, epochs)
                and (centre.tag, station) not in self._tried
            }
        failures = self._fetch(centre, lacking)
        self._tried.update((centre.tag, station) for station in failures)

    def update(self, centre: Centre, wanted: Iterable[Channel], since_s: float) -> dict[str, str]:
        """Fetch the files that lack any of these channels, and those that the centre has revised.

        Files that were checked after `since_s` are known to be up to date.

        Returns:
            By station, why its file could not be had.
        """
        with self._folder.lock:
            needed = self._needed(centre, wanted)
            held = {
                station: self._state[self._name(centre, station)]
                for station, epochs in needed.items()
                if self._holds(centre, station, epochs)
            }
        stale = needed.keys() - held.keys()
        if old := {station for station in held if held[station]["checked_s"] < since_s}:
            now_s = time.time()
            checked_s = min(held[station]["checked_s"] for station in old)
            stale |= _updated_since(centre, old, checked_s - _CENTRE_LAG_S)
            with self._folder.lock:
                for station in old - stale:
                    held[station]["checked_s"] = now_s
                self._folder.write_state("stations", self._state)
        return self._fetch(centre, {station: needed[station] for station in stale})

    def _needed(self, centre: Centre, wanted: Iterable[Channel]) -> dict[str, set[str]]:
        """Return the epochs that each station's file must hold, with those that it holds now."""
        needed: dict[str, set[str]] = defaultdict(set)
        for channel in wanted:
            needed[channel.station].add(f"{channel.code.rpartition('.')[2]} {channel.start_ns}")
        for station, epochs in needed.items():
            epochs.update(self._state.get(self._name(centre, station), {}).get("epochs", ()))
        return needed

    def _name(self, centre: Centre, station: str) -> str:
        """Return the name of a station's file. A second centre of that station has another."""
        owner = self._state.get(station, {}).get("centre", centre.tag)
        is_taken = owner != centre.tag and owner in self._folder.centre_tags
        return f"{station}.{centre.tag}" if is_taken else station

    def _holds(self, centre: Centre, station: str, epochs: set[str]) -> bool:
        name = self._name(centre, station)
        held = self._state.get(name, {}).get("epochs", ())
        return epochs <= set(held) and self._folder.station_file(name).exists()

    def _fetch(self, centre: Centre, needed: dict[str, set[str]]) -> dict[str, str]:
        """Fetch and store the files of these stations, and return why any could not be had."""
        failures: dict[str, str] = {}
        for batch in _batches(needed):
            now_s = time.time()
            documents = _request_responses(centre, batch, needed, failures)
            with self._folder.lock:
                for station, content in documents.items():
                    name = self._name(centre, station)
                    path = self._folder.station_file(name)
                    has_response = _RESPONSE.search(content)
                    # A file without a response still gives the station's place.
                    if (has_response or not path.exists()) and self._folder.write(path, content):
                        self.written.add(station)
                    if not has_response:
                        failures[station] = _NO_RESPONSE
                        continue
                    epochs = sorted(needed[station])
                    self._state[name] = {"epochs": epochs, "checked_s": now_s, "centre": centre.tag}
                self._folder.write_state("stations", self._state)
        return failures


def fetch_responses(centre: Centre, folder: Folder, wanted: Iterable[Channel]) -> int:
    """Bring the files of these channels' stations up to date, and return how many have changed."""
    files = StationFiles(folder)
    failures = files.update(centre, wanted, time.time())
    folder.failures += [(f"responses of {station}", cause) for station, cause in failures.items()]
    return len(files.written)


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
    names: Sequence[str],
    epochs: dict[str, set[str]],
    failures: dict[str, str],
    *,
    retry: bool = True,
) -> dict[str, bytes]:
    """Return a StationXML document for each of these stations, which share a network.

    A request that fails is halved, since one station may be the cause. With `retry`, stations that
    the reply lacks are asked for once more. Those that cannot be had are added to `failures`.
    """
    codes = sorted({epoch.split()[0] for name in names for epoch in epochs[name]})
    query = {
        "network": names[0].partition(".")[0],
        "station": ",".join(name.partition(".")[2] for name in names),
        "channel": ",".join(codes),
        "level": "response",
    }
    try:
        reply = centre.ask("get_stations", _CHECK_STATION_XML, tries=_TRIES, **query)
    except (TooLarge, Failed) as error:
        if len(names) == 1 or len(failures) >= _MOST_FAILURES:
            cause = str(error) or "HTTP 413: the centre finds even this too large"
            failures |= dict.fromkeys(names, cause)
            return {}
        halves = names[: len(names) // 2], names[len(names) // 2 :]
        first, second = (_request_responses(centre, half, epochs, failures) for half in halves)
        return first | second
    served = _split_by_station(reply) if reply else {}
    documents = {name: document for name, document in served.items() if name in names}
    missing = [name for name in names if name not in documents]
    if missing and retry:
        return documents | _request_responses(centre, missing, epochs, failures, retry=False)
    failures |= dict.fromkeys(missing, _NO_RESPONSE)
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
