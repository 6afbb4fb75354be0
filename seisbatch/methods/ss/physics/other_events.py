"""When the waves of other catalogued earthquakes pass through a record's window."""

import json
from collections.abc import Iterator

import numpy as np
import pandas as pd

from seisbatch.earth import geometry, paths, traveltimes
from seisbatch.methods.ss.family import Family

_MODEL = "iasp91"
#: The large body waves on each family's component, and the group velocities of its surface wave.
_BODY_WAVES = {"S": ("S", "ScS", "SS", "SSS"), "P": ("P", "PKIKP", "PP", "SKS", "S", "SS")}
_SURFACE_KM_S = {"S": (4.5, 3.4), "P": (4.0, 3.0)}
#: A pulse fills these times from its predicted onset.
_PULSE_S = (-15.0, 45.0)
#: Deeper sources than this send out no large surface waves.
_SURFACE_TO_KM = 200.0
#: A source of unknown depth is taken to lie here.
_USUAL_DEPTH_KM = 15.0
_PATH = [
    *("source_latitude_deg", "source_longitude_deg", "source_depth_km"),
    *("bounce_latitude", "bounce_longitude", "distance_deg"),
]


def crossings(records: pd.DataFrame, family: Family) -> pd.DataFrame:
    """Return a row for each wave of another event that reaches a record before its main phase.

    The columns are `record_id`, the wave's `name`, and its `first_s` and `last_s`, which count from
    the predicted main phase.
    """
    known = records.reindex(columns=["record_id", "other_events", *_PATH]).dropna()
    rows = [
        (record["record_id"], *wave)
        for record in known[known["other_events"] != ""].to_dict("records")
        for wave in _waves(record, family)
    ]
    table = pd.DataFrame(rows, columns=["record_id", "name", "first_s", "last_s"])
    return table[(table["last_s"] > -400) & (table["first_s"] < 0)]


def _waves(record: dict, family: Family) -> Iterator[tuple[str, float, float]]:
    """Yield the name, the first time and the last time of each wave of a record's other events."""
    *source, depth_km, latitude, longitude, distance_deg = (record[name] for name in _PATH)
    start = geometry.unit_vectors(*source)
    azimuth = geometry.azimuth_deg(start, geometry.unit_vectors(latitude, longitude))
    station = geometry.travel(start, azimuth, distance_deg)
    main_s = traveltimes.first_s(_MODEL, family.main, distance_deg, depth_km)
    for event in json.loads(record["other_events"]):
        place = geometry.unit_vectors(event["latitude_deg"], event["longitude_deg"])
        away_deg = float(geometry.distance_deg(place, station))
        origin_s = event["after_s"] - main_s
        source_km = _USUAL_DEPTH_KM if event["depth_km"] is None else event["depth_km"]
        for phase in _BODY_WAVES[family.wave]:
            onset_s = origin_s + traveltimes.first_s(_MODEL, phase, away_deg, source_km)
            yield f"{phase} of {event['id']}", onset_s + _PULSE_S[0], onset_s + _PULSE_S[1]
        if source_km < _SURFACE_TO_KM:
            times_s = origin_s + away_deg * paths.KM_PER_DEG / np.array(_SURFACE_KM_S[family.wave])
            yield f"surface waves of {event['id']}", times_s[0], times_s[1] + _PULSE_S[1]


def at_picks(picks: pd.DataFrame, waves: pd.DataFrame) -> np.ndarray:
    """Return for each pick the name of a wave from `crossings` that it lies in, or empty text."""
    names = np.full(len(picks), "", object)
    if len(waves):
        pairs = picks[["record_id", "time_s"]].assign(row=np.arange(len(picks))).merge(waves)
        inside = pairs[pairs["time_s"].between(pairs["first_s"], pairs["last_s"])]
        names[inside["row"].to_numpy()] = inside["name"].to_numpy()
    return names


def at_times(records: pd.DataFrame, waves: pd.DataFrame, time_s: np.ndarray) -> np.ndarray:
    """Return whether a wave passes at each of these times (record, time) from the pick `ss_s`."""
    crossed = np.zeros((len(records), len(time_s)), bool)
    pairs = records[["record_id", "ss_s"]].assign(row=np.arange(len(records))).merge(waves)
    for wave in pairs.itertuples():
        first_s, last_s = wave.first_s - wave.ss_s, wave.last_s - wave.ss_s
        crossed[wave.row] |= (time_s >= first_s) & (time_s <= last_s)
    return crossed
