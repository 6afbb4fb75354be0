"""List a centre's channels once, and find those that recorded each event."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property, partial
from typing import Any

import numpy as np
from obspy import UTCDateTime

from seisbatch.core.records import Event
from seisbatch.earth import geometry
from seisbatch.errors import SeisbatchError
from seisbatch.fetch import regions
from seisbatch.fetch.catalogue import ask_over_time, xml_checker
from seisbatch.fetch.centre import Centre, Failed, TooLarge
from seisbatch.fetch.routing import Route
from seisbatch.ingest.formats import markup
from seisbatch.ingest.stations import code_of
from seisbatch.jobfile.keys import Fetch

_CHECK_STATION_XML = xml_checker("FDSNStationXML")
#: A route's networks are named in the request if there are no more than this.
_MOST_NETWORKS = 200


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

    @cached_property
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
        route: If a router named the centre, only the stations that it has there are kept.
    """

    def __init__(
        self,
        centre: Centre,
        settings: Fetch,
        span_ns: tuple[int, int],
        *,
        restricted: bool,
        route: Route | None = None,
    ) -> None:
        self._settings = settings
        networks = settings.networks
        if route and networks == ("*",) and 0 < len(route.networks) <= _MOST_NETWORKS:
            networks = tuple(route.networks)
        try:
            replies = list(_request_channel_lists(centre, settings, networks, span_ns, restricted))
        except Failed as error:
            remedy = "Try again later, or name fewer networks in fetch.networks."
            raise SeisbatchError(f"{centre.address} lists no stations ({error})", remedy) from error
        wanted = set()
        self._preferences: dict[str, int] = {}
        for reply in filter(None, replies):
            for channel in _parse_channels(reply):
                preference = self._preference(channel)
                if preference is not None and (not route or route.holds(channel.station)):
                    wanted.add(channel)
                    self._preferences[channel.code] = preference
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

    def lists(self, channel: Channel) -> bool:
        """Return whether the centre lists any epoch of this channel."""
        return channel.code in self._preferences

    def preference(self, channel: Channel) -> int:
        """Return the index in `fetch.channels` of the first pattern that a listed channel has."""
        return self._preferences[channel.code]

    def in_range(self, event: Event) -> list[tuple[Channel, float]]:
        """Return the channels that could serve for an event, each with its distance in degrees.

        They were recording at the origin time, within the job's range of distances, and the middle
        of their path lies in `fetch.bounce_region`.
        """
        epicentre = geometry.unit_vectors(event.latitude_deg, event.longitude_deg)
        distance_deg = geometry.distance_deg(self._unit_vectors, epicentre)
        low, high = self._settings.distance_deg
        start_ns, end_ns = self._spans_ns.T
        wanted = (start_ns <= event.time_ns) & (end_ns > event.time_ns)
        wanted &= (distance_deg >= low) & (distance_deg <= high)
        if region := self._settings.bounce_region:
            middles = self._unit_vectors + epicentre
            middles /= np.linalg.norm(middles, axis=1, keepdims=True) + 1e-12
            wanted &= regions.holds(region, *geometry.coordinates(middles))
        latest = {self._epochs[row].code: row for row in np.flatnonzero(wanted).tolist()}
        return [(self._epochs[row], float(distance_deg[row])) for row in latest.values()]

    def around(self, event: Event) -> list[tuple[Channel, float]]:
        """Return those of `in_range` that match the first pattern which their station has."""
        in_range = self.in_range(event)
        best: dict[str, float] = defaultdict(lambda: math.inf)
        for channel, _ in in_range:
            best[channel.station] = min(best[channel.station], self.preference(channel))
        return [pair for pair in in_range if self.preference(pair[0]) == best[pair[0].station]]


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
        request = partial(centre.ask_twice, "get_stations", _CHECK_STATION_XML, level=level)
        try:
            return request(**times, **query)
        except Failed as error:
            # Not every centre knows this parameter.
            if not error.refused or query.pop("includerestricted", None) is None:
                raise
        return request(**times, **query)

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
