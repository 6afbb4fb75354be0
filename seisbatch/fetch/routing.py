"""Ask a routing service, EIDA's or EarthScope's, which centres hold the job's stations."""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from obspy import UTCDateTime

from seisbatch.errors import SeisbatchError
from seisbatch.fetch.centre import Centre, Failed, TooLarge
from seisbatch.fetch.providers import is_url
from seisbatch.jobfile.keys import Fetch


@dataclass
class Route:
    """The stations that a router has at one centre, as NET.STA with or without wildcards."""

    names: set[str] = field(default_factory=set)
    patterns: set[str] = field(default_factory=set)

    def add(self, name: str) -> None:
        """Add a station, or a pattern of stations."""
        (self.patterns if {"*", "?"} & set(name) else self.names).add(name)

    def holds(self, station: str) -> bool:
        """Return whether the station NET.STA is routed here."""
        return station in self.names or any(fnmatchcase(station, one) for one in self.patterns)

    @property
    def networks(self) -> list[str]:
        """Return the codes of the networks, which may have wildcards."""
        return sorted({name.partition(".")[0] for name in self.names | self.patterns})


def routes(provider: str, settings: Fetch, span_ns: tuple[int, int]) -> dict[str, Route]:
    """Return the route to each centre by its address, in the router's order."""
    router = Centre(provider, settings)
    style = {"service_": "dataselect", "format": "post"}
    if "fedcatalog" in router.address:
        style = {"level": "station", "format": "request"}
    try:
        reply = router.ask_twice(
            "route",
            _parse,
            network=",".join(settings.networks),
            station=",".join(settings.stations),
            channel=",".join(settings.channels),
            starttime=UTCDateTime(ns=span_ns[0]),
            endtime=UTCDateTime(ns=span_ns[1]),
            **style,
        )
    except (Failed, TooLarge) as error:
        cause = f"{router.address} names no centres ({str(error) or 'the request is too large'})"
        raise SeisbatchError(cause, "Try again later, or give the centres by name.") from error
    return _parse(reply) if reply else {}


def _parse(reply: bytes) -> dict[str, Route]:
    """Read either router's reply: an address of dataselect, and then a line for each request."""
    found: dict[str, Route] = {}
    route = Route()
    for line in reply.decode("utf-8", "replace").splitlines():
        url = line.strip().removeprefix("DATASELECTSERVICE=")
        words = line.split()
        if is_url(url) and "/fdsnws/dataselect" in url and "@" not in url:
            route = found.setdefault(url.partition("/fdsnws/dataselect")[0], Route())
        elif line.startswith("DATACENTER="):
            route = Route()  # a centre without dataselect must not add to the one before
        elif len(words) >= 4 and "=" not in line:
            route.add(f"{words[0]}.{words[1]}".upper())
    if not found:
        raise ValueError("the reply names no centre")
    return found
