"""The summary of a surface-wave job: grades, accepted files, group velocities, maps."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from seisbatch.methods import claims
from seisbatch.methods.protocol import GatherContext, GatherResults, Summary
from seisbatch.methods.surface import review, velocities
from seisbatch.methods.surface.settings import JobSettings
from seisbatch.report.maps import Layer
from seisbatch.report.page import Card, Plot, Section
from seisbatch.report.points import point_maps
from seisbatch.report.style import subplots
from seisbatch.report.views import Group

_TITLE = "Surface-wave quality"
_GRADES = ("accepted", "marginal", "rejected")
_CARDS_OF_A_KIND = 24
_TIMELINE_STATIONS = 80
#: About a wavelength at 50 s.
_REGION_DEG = 2.0


def summarise(results: GatherResults, settings: JobSettings) -> Summary:
    """Return the job's summary, with the file accepted.txt."""
    context = results.context
    if not len(results.picks) or context is None:
        return Summary(title=_TITLE, files={"accepted.txt": b""})
    records = results.records[results.records["status"] == "ok"].set_index("record_id")
    picks = results.picks.join(
        records.filter(regex="^(station|source_l|event_id|origin_s|files_)"), on="record_id"
    )
    counts = {}
    lines = []
    for name, table in (("records", records), ("waveforms", picks)):
        counts[name] = {grade: int((table["grade"] == grade).sum()) for grade in _GRADES}
        listed = ", ".join(f"{grade} {count:,}" for grade, count in counts[name].items())
        lines.append(f"Grades of {name}: {listed}")
    note = (
        "A record takes the grade of its best component. accepted.txt lists the files of the "
        "accepted waveforms, and review.html shows the doubtful ones for your verdict. Each panel "
        "runs from the origin time to 2.5 km/s; the surface-wave window is its second half."
    )
    shuffled = picks.sample(frac=1, random_state=0)
    cards = [
        Card(
            title=f"{pick['record_id']}, {pick['distance_deg']:.0f}°",
            caption=f"{pick['phase']} {pick['grade']}, probability {pick['probability']:.2f}",
            tags={"status": pick["grade"], "phase": pick["phase"]},
            trace=trace,
        )
        for pick, trace in review.waveforms(
            context, shuffled.groupby("grade").head(_CARDS_OF_A_KIND)
        )
    ]
    grades = Summary(
        values={"grades": counts},
        lines=lines,
        files={"accepted.txt": _accepted_files(context, picks[picks["accepted"]])},
        sections=[
            Section(title="Grades", paragraphs=[*(f"{line}." for line in lines), note], cards=cards)
        ],
    )
    parts = [
        grades,
        velocities.summarise(picks, results, settings.prepare.group_periods_s),
        _summarise_places(picks, results),
    ]
    return Summary.join(_TITLE, parts)


def _accepted_files(context: GatherContext, picks: pd.DataFrame) -> bytes:
    """Return the picks' files, one path to a line. A rotated wave lists both horizontals."""
    paths = context.source_paths(list(picks["record_id"].unique()))
    accepted_paths: set[str] = set()
    for pick in picks.to_dict("records"):
        column = f"files_{pick['component']}"
        for path in paths[pick["record_id"]]:
            if path and path.rpartition("/")[2] in pick[column].split(";"):
                accepted_paths.add(path)
    text = "".join(f"{path}\n" for path in sorted(accepted_paths))
    return text.encode("utf-8", "surrogateescape")


def _summarise_places(picks: pd.DataFrame, results: GatherResults) -> Summary:
    """Return tables and maps of the accepted share by station and event, and over time."""
    tables, plots, groups = {}, [], []
    for name, key, prefix in (("stations", "station", "station"), ("events", "event_id", "source")):
        table = tables[name] = picks.groupby(key, as_index=False).agg(
            latitude=(f"{prefix}_latitude_deg", "first"),
            longitude=(f"{prefix}_longitude_deg", "first"),
            waveforms=("accepted", "size"),
            accepted_share=("accepted", "mean"),
        )
        located = table.dropna()
        if len(located):
            latitude, longitude, _, share = located.iloc[:, 1:].to_numpy(float).T
            layer = Layer(title=name.title(), label="Share accepted", values=share, limits=(0, 1))
            false_share = claims.false_share(picks[picks["accepted"]], results)
            reliability = claims.MapReliability.of(
                located[["latitude", "longitude"]], _REGION_DEG, false_share
            ).sentence
            caption = f"The share of accepted waveforms, for each of the {name}. {reliability}"
            draw = partial(
                point_maps, latitude, longitude, [layer], reliability, list(located[key])
            )
            groups += _groups(picks, key, name.removesuffix("s"))
            plots.append(Plot(f"map-{name}", caption, draw))
    origin = pd.to_datetime(picks["origin_s"], unit="s")
    span_days = (origin.max() - origin.min()).days
    if span_days > 1800:
        period = origin.dt.to_period("Y")
    elif span_days > 60:
        period = origin.dt.to_period("M")
    else:
        period = origin.dt.to_period("D")
    periods = picks.assign(period=period.astype(str)).groupby(["station", "period"], as_index=False)
    tables["station_history"] = history = periods.agg(
        waveforms=("accepted", "size"), accepted_share=("accepted", "mean")
    )
    caption = "Acceptance over time, for the busiest stations. station_history.csv has them all."
    plots.append(Plot("station-history", caption, partial(_draw_history, history)))
    section = Section(title="Stations and events", plots=plots)
    return Summary(tables=tables, sections=[section], groups=groups)


def _groups(picks: pd.DataFrame, key: str, noun: str) -> list[Group]:
    """Return the records of each station or event, which a click on its dot shows."""
    records = picks.drop_duplicates("record_id")
    record_ids = records["record_id"].to_numpy()
    return [
        Group(
            name=name,
            noun=noun,
            phase="Rayleigh",
            size=len(rows),
            members=partial(record_ids.take, rows),
        )
        for name, rows in records.groupby(key).indices.items()
    ]


def _draw_history(history: pd.DataFrame) -> Figure:
    busiest = history.groupby("station")["waveforms"].sum().nlargest(_TIMELINE_STATIONS).index
    shares = history.pivot(index="station", columns="period", values="accepted_share")
    grid = shares.loc[sorted(busiest)]
    width = float(np.clip(2.5 + 0.3 * grid.shape[1], 4, 10))
    figure, axis = subplots(size=(width, 1.6 + 0.13 * len(grid)))
    image = axis.imshow(grid, cmap="vik_r", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    axis.set_facecolor("#c9cdd2")
    axis.set_yticks(range(len(grid)), grid.index, fontsize=7)
    ticks = range(0, grid.shape[1], -(-grid.shape[1] // 24))
    axis.set_xticks(ticks, grid.columns[ticks], rotation=90)
    figure.colorbar(image, label="Share accepted", shrink=0.5)
    return figure
