"""Which of an event's records form an array: by a radius, or by the user's table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from seisbatch.core.records import Record
from seisbatch.earth import geometry, groups, paths
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.text.tables import read_user_table


def read_groups(path: Path) -> dict[str, str]:
    """Each group's name under `NET.STA`, or under `STA` where no network is given."""
    table = read_user_table(path, ["station", ("group", "array")])
    column = table.first_of(["group", "array"])
    network, station, names = (table.text(own) for own in ("network", "station", column))
    table.refuse("station", station == "", "is empty")
    codes = station.where(network == "", network + "." + station).str.upper()
    table.refuse(column, names != names.groupby(codes).transform("first"), "is its second group")
    return {code: name for code, name in zip(codes, names, strict=True) if name}


def group(
    records: Sequence[Record], job: JobSettings, named: Mapping[str, str] | None
) -> dict[str, list[int]]:
    """Rows of one event's records by group. A group by radius takes a central station's name."""
    rows = np.array([row for row, record in enumerate(records) if _usable(record, job)], int)
    own = job.arrays
    if len(rows) < own.min_stations:
        return {}
    codes = [f"{records[row].traces[0].network}.{records[row].traces[0].station}" for row in rows]
    found: dict[str, list[int]] = {}
    if named is not None:
        for row, code in zip(rows.tolist(), codes, strict=True):
            if name := named.get(code.upper()) or named.get(code.upper().partition(".")[2]):
                found.setdefault(name, []).append(row)
        return found
    assert own.radius_deg
    # Several sensors at one station count once, and stay together.
    names, first, station = np.unique(codes, return_index=True, return_inverse=True)
    places = geometry.unit_vectors(*np.array([records[row].station_deg for row in rows[first]]).T)
    for members in groups.by_radius(places, own.radius_deg, own.min_stations, own.max_stations):
        central = members[(places[members] @ places[members].mean(axis=0)).argmax()]
        found[str(names[central])] = rows[np.isin(station, members)].tolist()
    return dict(sorted(found.items()))


def unmatched(named: Mapping[str, str], record_ids: Iterable[str]) -> list[str]:
    """The table's stations that no record has, which are often mistyped.

    >>> unmatched({"CN.YKB1": "a", "YKB2": "a", "YKB3": "a"}, ["e.CN.YKB1..SH", "e.CN.YKB2..SH"])
    ['YKB3']
    """
    codes = {".".join(name.upper().split(".")[-4:-2]) for name in record_ids}
    return sorted(named.keys() - codes - {code.partition(".")[2] for code in codes})


def _usable(record: Record, job: JobSettings) -> bool:
    event, settings = record.event, job.prepare
    if record.problem or not (event.timed and event.located) or math.isnan(record.station_deg[0]):
        return False
    (near, far), (shallow, deep) = settings.distance_deg, settings.depth_km
    return near <= paths.path_of(record).distance_deg <= far and shallow <= event.depth_km <= deep
