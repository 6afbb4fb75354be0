"""Tell the user what a fetch has done, or would do."""

from collections import Counter
from collections.abc import Sequence

from seisbatch.fetch.downloads import Downloads
from seisbatch.fetch.events import EventList
from seisbatch.jobfile.keys import Fetch

_PHRASE_OF_COUNT = {
    "held": "already here",
    "none": "not at the centre",
    "to come": "still being recorded",
    "failed": "failed",
}
#: A dry run supposes that a connection carries this much, and that a request takes this long more.
_BYTES_PER_S, _REQUEST_S = 1e6, 2.0


def of_events(catalogue: EventList) -> list[str]:
    """Return the number of events, and a line for each that is withdrawn."""
    line = f"Events: {len(catalogue.events):,}"
    if catalogue.revised:
        line += f", of which {catalogue.revised:,} have a revised origin"
    why = "the catalogue has deleted it, or merged it with another"
    return [line, *(f"Withdrawn: {name}, since {why}" for name in catalogue.withdrawn)]


def _station_count(downloads: Downloads) -> int:
    states = downloads.states.values()
    return len({channel.station for state in states for channel in state.channels})


def _other_counts(counts: Counter[str]) -> str:
    phrases = _PHRASE_OF_COUNT.items()
    return "".join(f", {counts[name]:,} {phrase}" for name, phrase in phrases if counts[name])


def of_plan(downloads: Downloads, settings: Fetch) -> list[str]:
    """Return the lines of a dry run. The slowest centre sets the time."""
    total = sum(downloads.planned.values(), Counter[str]())
    seconds = max(
        (
            one["bytes"] / _BYTES_PER_S + one["requests"] * _REQUEST_S
            for one in downloads.planned.values()
        ),
        default=0,
    )
    return [
        f"Stations: {_station_count(downloads):,}",
        f"Waveforms: {total['waveforms']:,} to fetch, about {total['bytes']:,} bytes "
        f"({total['bytes'] / 1e6:,.1f} MB){_other_counts(downloads.totals())}",
        f"Files: {total['files']:,} of waveforms, and one for each station",
        f"Time: about {seconds / settings.connections / 3600:,.2f} hours, if a connection carries "
        f"{_BYTES_PER_S / 1e6:g} MB a second",
    ]


def of_run(downloads: Downloads) -> list[str]:
    """Return the counts of stations and waveforms, and what each of several centres has sent."""
    counts = downloads.totals()
    megabytes = {
        state.centre.address: state.centre.received["get_waveforms_bulk"] / 1e6
        for state in downloads.states.values()
    }
    short = f", of which {counts['short']:,} are incomplete" if counts["short"] else ""
    revised = f"{len(downloads.stations.written):,} have a new or revised file"
    lines = [
        f"Stations: {_station_count(downloads):,}, of which {revised}",
        f"Waveforms: {counts['new']:,} fetched in {sum(megabytes.values()):,.1f} MB"
        f"{short}{_other_counts(counts)}",
    ]
    if len(megabytes) > 1:
        lines += [f"From {address}: {size:,.1f} MB" for address, size in megabytes.items()]
    return lines


def is_failure(downloads: Downloads, failures: Sequence[tuple[str, str]]) -> bool:
    """Return whether a run must not pass for a success.

    That is so if every centre is down, or if nothing came although more than a few stations failed.
    A station that is always broken or forbidden must not stop every scheduled run.
    """
    states = list(downloads.states.values())
    if not failures:
        return False
    if all(state.error for state in states):
        return True
    counts = downloads.totals()
    if counts["new"] or any(plan["waveforms"] for plan in downloads.planned.values()):
        return False
    suspect_count = len({station for state in states for station in state.suspects})
    is_widespread = 2 * suspect_count > _station_count(downloads) or not counts["held"]
    return is_widespread or any(state.error for state in states)
