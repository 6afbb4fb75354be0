"""Say which channels could serve for an event, in order of preference, and where each is held."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from seisbatch.core.records import Event
from seisbatch.earth import geometry
from seisbatch.fetch.channels import Channel, Channels
from seisbatch.fetch.waveforms import WantedWaveform, wanted_waveforms
from seisbatch.jobfile.keys import Fetch


@dataclass
class Option:
    """The channels of one station that match one pattern of `fetch.channels`.

    Attributes:
        components: So many channels of one location make it complete.
        waveforms: The span that is wanted of each channel, by its code.
        holders: For each code, the tag of each centre that lists it, with its epoch there.
    """

    components: int
    waveforms: dict[str, WantedWaveform] = field(default_factory=dict)
    holders: dict[str, dict[str, Channel]] = field(default_factory=dict)

    def is_complete(self, codes: Sequence[str]) -> bool:
        """Return whether these of its channels hold all components of one sensor."""
        sensors = [code[:-1] for code in codes]
        return any(sensors.count(sensor) >= self.components for sensor in set(sensors))


def options_for(
    event: Event, listings: dict[str, Channels], settings: Fetch
) -> dict[str, list[Option]]:
    """Return the options of each station or, if stations are thinned, of each cell.

    One option of each is enough. Complete ones come first, then those of the station that has run
    longest, and then those of the earlier pattern. `listings` are by tag, in the centres' order.
    """
    found: dict[tuple[str, int], Option] = {}
    first_listed: dict[str, Channel] = {}
    for tag, listing in listings.items():
        in_range = listing.in_range(event)
        channels = {channel.code: channel for channel, _ in in_range}
        for waveform in wanted_waveforms(event, in_range, settings):
            channel = channels[waveform.code]
            pattern = listing.preference(channel)
            components = 3 if settings.channels[pattern][-1] in "?*" else 1
            option = found.setdefault((channel.station, pattern), Option(components))
            option.waveforms.setdefault(channel.code, waveform)
            option.holders.setdefault(channel.code, {})[tag] = channel
            first_listed.setdefault(channel.station, channel)

    def rank(key: tuple[str, int]) -> tuple[bool, float, str, int]:
        is_complete = found[key].is_complete(list(found[key].waveforms))
        return not is_complete, first_listed[key[0]].start_ns, *key

    groups: dict[str, list[Option]] = defaultdict(list)
    for station, pattern in sorted(found, key=rank):
        name = _cell(first_listed[station], settings.cell_deg) if settings.cell_deg else station
        groups[name].append(found[station, pattern])
    return groups


def _cell(channel: Channel, size_deg: float) -> str:
    """Return the name of a channel's cell. The cells are about `size_deg` wide at any latitude."""
    band = (channel.latitude_deg + 90) // size_deg
    middle = geometry.unit_vectors(min((band + 0.5) * size_deg - 90, 90), 0)
    count = max(round(360 * float(np.hypot(*middle[:2])) / size_deg), 1)
    return f"{band:g} {channel.longitude_deg % 360 * count // 360:g}"
