"""Sum up, by station, the metadata that `ingest` has found doubtful."""

import pandas as pd

from seisbatch.methods.protocol import Summary
from seisbatch.report.page import Section

#: The report lists this many stations, those with most records first.
_MOST_STATIONS = 30


def summarise(records: pd.DataFrame) -> Summary:
    """Return a line and a section on the records that have a `doubt`, or an empty summary."""
    doubts = records.reindex(columns=["doubt"])["doubt"].dropna().astype(str)
    doubts = doubts[doubts != ""]
    if not len(doubts):
        return Summary()
    # A doubt begins with its channel, as NET.STA.LOC.CHA.
    by_station = doubts.groupby(doubts.str.split(".", n=2).str[:2].str.join("."))
    table = pd.DataFrame({"Records": by_station.size(), "For example": by_station.first()})
    table = table.sort_values("Records", ascending=False, kind="stable")
    line = f"Doubtful metadata: {len(doubts):,} records of {len(table):,} stations"
    text = f"{line}. They were used as they are, and the column doubt of records.csv marks them."
    shown = table.head(_MOST_STATIONS).rename_axis("Station").reset_index()
    return Summary(
        lines=[f"{line}; see the report"],
        values={"doubtful_metadata": {"records": len(doubts), "stations": len(table)}},
        sections=[Section(title="Doubtful metadata", paragraphs=[text], table=shown)],
    )
