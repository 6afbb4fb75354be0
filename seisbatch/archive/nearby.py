"""List the other earthquakes within hours of each event, so that their waves can be expected.

The list is a file in the archive's folder, and exists only if some event has such neighbours.
"""

import bisect
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from seisbatch.core.records import Event
from seisbatch.core.times import NS
from seisbatch.errors import SeisbatchError
from seisbatch.storage.files import remove, write_bytes
from seisbatch.storage.retries import retry_io

FILE = "nearby-events.json"
FORMAT_VERSION = 1
#: Surface waves reach the antipode in two hours, and no window ends an hour after its event.
_BEFORE_S, _AFTER_S = 7200, 3600
#: A neighbour whose magnitude is smaller by more than this is lost in the event's own waves.
_SMALLER_BY = 1.5


def _neighbours(event: Event, events: Sequence[Event], times_ns: list[int]) -> list[dict[str, Any]]:
    first = bisect.bisect_left(times_ns, event.time_ns - _BEFORE_S * NS)
    end = bisect.bisect_right(times_ns, event.time_ns + _AFTER_S * NS)
    return [
        {
            "id": other.id,
            "after_s": (other.time_ns - event.time_ns) / NS,
            "latitude_deg": other.latitude_deg,
            "longitude_deg": other.longitude_deg,
            "depth_km": other.depth_km if math.isfinite(other.depth_km) else None,
        }
        for other in events[first:end]
        if other.id != event.id and not other.magnitude < event.magnitude - _SMALLER_BY
    ]


@retry_io
def write(archive: Path, known: Sequence[Event]) -> None:
    """Write the neighbours of each event that has an archive file.

    `known` holds all known events, in order of time.
    """
    events = [event for event in known if event.located]
    times_ns = [event.time_ns for event in events]
    stored = {path.stem for path in archive.glob("*.h5")}
    neighbours = {
        event.id: _neighbours(event, events, times_ns) for event in events if event.id in stored
    }
    neighbours = {name: others for name, others in neighbours.items() if others}
    path = archive / FILE
    content = json.dumps({"format_version": FORMAT_VERSION, "events": neighbours}).encode()
    if not neighbours:
        remove(path)
    elif not path.exists() or path.read_bytes() != content:
        write_bytes(path, content)


@retry_io
def read(archive: Path) -> dict[str, str]:
    """Return, by the name of each event that has neighbours, their list as JSON text."""
    path = archive / FILE
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise SeisbatchError(f"{path} was written by a later release", "Upgrade seisbatch.")
        return {name: json.dumps(others) for name, others in content["events"].items()}
    except FileNotFoundError:
        return {}
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise SeisbatchError(
            f"{path} is damaged", "Run `seisbatch ingest` again, which writes it anew."
        ) from error
