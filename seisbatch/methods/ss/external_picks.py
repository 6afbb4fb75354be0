"""Read a table of picks that were made elsewhere, for `gather --picks`."""

from pathlib import Path

import numpy as np
import pandas as pd

from seisbatch.core.times import NO_TIME
from seisbatch.errors import SeisbatchError
from seisbatch.methods.ss.picking.phase_names import name_phases
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.text.tables import read_user_table

_RECORD_COLUMNS = [
    *("record_id", "source_file", "event_id"),
    *("distance_deg", "bounce_latitude", "bounce_longitude"),
    *("source_latitude_deg", "source_longitude_deg"),
]


def read_picks(path: Path, settings: JobSettings) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the records and the candidates of a table, as `judge.judge` takes them.

    The table needs the columns `offset_s`, which counts from SS, and `distance_deg`. A row belongs
    to the record that its `record_id` names, or else its `source_file`. With neither, it is a
    record of its own. All phases but SS are named anew, by their times.
    """
    family = settings.family
    table = read_user_table(path, ["offset_s", "distance_deg"])
    if not len(table.cells):
        raise SeisbatchError(f"{path} has no rows", "Give a table with at least one pick.")
    line_names = "line " + table.cells.index.astype(str).to_series(index=table.cells.index)
    files = table.text("source_file")
    record_ids = (
        table.text("record_id")
        .mask(lambda text: text == "", files)
        .mask(lambda text: text == "", line_names)
    )
    picks = pd.DataFrame(
        {
            "record_id": record_ids,
            "source_file": files.mask(files == "", path.name),
            "phase": np.where(
                table.text("phase").str.upper() == family.main, family.main, family.other
            ),
            "time_ns": table.times_ns("time") if "time" in table else NO_TIME,
            "offset_s": table.numbers("offset_s", -3600, 3600),
            "error_s": table.numbers("error_s", 0),
            "quality": table.numbers("quality", 0, 2),
            "probability": table.numbers("probability", 0, 1),
            "polarity": table.numbers("polarity", -1, 1),
            "correction_s": table.numbers("correction_s", -100, 100),
            "event_id": table.text("event_id"),
            "distance_deg": table.numbers("distance_deg", 0, 180),
            "bounce_latitude": table.numbers("bounce_latitude", -90, 90),
            "bounce_longitude": table.numbers("bounce_longitude", -180, 360),
            "source_latitude_deg": table.numbers("source_latitude_deg", -90, 90),
            "source_longitude_deg": table.numbers("source_longitude_deg", -180, 360),
        }
    )
    for column in ("offset_s", "distance_deg"):
        table.refuse(column, picks[column].isna(), "is empty")
    table.refuse("polarity", picks["polarity"].abs() < 1, "is neither 1 nor -1")
    picks["polarity"] = picks["polarity"].astype("Int64")
    ranked = picks[picks["phase"] != family.main].sort_values(
        ["probability", "quality"], ascending=False, kind="stable"
    )
    offsets = ranked["offset_s"].to_numpy()
    phases = np.empty(len(ranked), object)
    distances = ranked["distance_deg"].to_numpy()
    for rows in ranked.groupby("record_id").indices.values():
        phases[rows] = name_phases(offsets[rows], settings.scan, distances[rows[0]], family)
    picks.loc[ranked.index, "phase"] = phases
    records = picks.drop_duplicates("record_id")[_RECORD_COLUMNS]
    picks = picks.drop(columns="event_id")
    records = records.assign(
        status="ok", reason="", kind="record", snr=np.nan, source_files=records["source_file"]
    )
    return records.reset_index(drop=True), picks.reset_index(drop=True)
