"""Sort an event's records into arrays, by a radius or by the user's table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from seisbatch.core.records import Record
from seisbatch.earth import geometry, groups, paths
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.text.tables import read_user_table


def read_groups(path: Path) -> dict[str, str]:
    """Read a table of groups, and return each station's group by the station's code.

    The code is `NET.STA` in upper case, or `STA` where the table gives no network.
    """
    table = read_user_table(path, ["station", ("group", "array")])
    column = table.first_of(["group", "array"])
    network, station, names = (table.text(heading) for heading in ("network", "station", column))
    table.refuse("station", station == "", "is empty")
    codes = station.where(network == "", network + "." + station).str.upper()
    table.refuse(column, names != names.groupby(codes).transform("first"), "is its second group")
    return {code: name for code, name in zip(codes, names, strict=True) if name}


def group(
    records: Sequence[Record], job: JobSettings, named: Mapping[str, str] | None
) -> dict[str, list[int]]:
    """Return the indices into one event's `records` of the members of each group, by its name.

    The groups are those of `named`, which `read_groups` returns. If that is None they are formed by
    radius, and each takes the name of its most central station.
    """
    rows = np.array([row for row, record in enumerate(records) if _usable(record, job)], int)
    arrays = job.arrays
    if len(rows) < arrays.min_stations:
        return {}
    codes = [f"{records[row].traces[0].network}.{records[row].traces[0].station}" for row in rows]
    rows_by_group: dict[str, list[int]] = {}
    if named is not None:
        for row, code in zip(rows.tolist(), codes, strict=True):
            name = named.get(code.upper()) or named.get(code.upper().partition(".")[2])
            if name:
                rows_by_group.setdefault(name, []).append(row)
        return rows_by_group
    assert arrays.radius_deg
    # Several sensors at one station count once, and stay together.
    names, first, station = np.unique(codes, return_index=True, return_inverse=True)
    places = geometry.unit_vectors(*np.array([records[row].station_deg for row in rows[first]]).T)
    for members in groups.by_radius(
        places, arrays.radius_deg, arrays.min_stations, arrays.max_stations
    ):
        central = members[(places[members] @ places[members].mean(axis=0)).argmax()]
        rows_by_group[str(names[central])] = rows[np.isin(station, members)].tolist()
    return dict(sorted(rows_by_group.items()))


def unmatched(named: Mapping[str, str], record_ids: Iterable[str]) -> list[str]:
    """Return the table's stations that no record has, which are often mistyped.

    >>> unmatched({"CN.YKB1": "a", "YKB2": "a", "YKB3": "a"}, ["e.CN.YKB1..SH", "e.CN.YKB2..SH"])
    ['YKB3']
    """
    codes = {".".join(name.upper().split(".")[-4:-2]) for name in record_ids}
    return sorted(named.keys() - codes - {code.partition(".")[2] for code in codes})


def _usable(record: Record, job: JobSettings) -> bool:
    event, settings = record.event, job.prepare
    if record.problem or not (event.timed and event.located) or math.isnan(record.station_deg[0]):
        return False
    near, far = settings.distance_deg
    shallow, deep = settings.depth_km
    return near <= paths.path_of(record).distance_deg <= far and shallow <= event.depth_km <= deep
