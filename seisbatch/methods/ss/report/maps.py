"""Tables of caps as maps and as grids: of single records and of stacks, corrected and not."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.methods.claims import MapReliability, control_pattern, events_of
from seisbatch.methods.protocol import GatherResults, Outcome, Summary
from seisbatch.methods.ss.imaging.binning import DEFAULT_CAP_DEG
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.report import groups, topography
from seisbatch.methods.ss.report.volume import REACH
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.report.grids import global_grid
from seisbatch.report.maps import Layer, world_maps
from seisbatch.report.page import Plot, Section

_NOTE = (
    "Red is what heat does: a deep 410, a shallow 660, a thin zone. Plain grey has no data, and "
    "hatched grey has data that do not resolve the depth. Depths are against {model}. "
    "The colours span at least twice the usual error to either side. Each map is also a NetCDF "
    "grid in the folder grids."
)
_NOTHING = "There is no map, since no cap has a depth. The verdict says why."
_BOUNCE = ["bounce_latitude", "bounce_longitude"]
#: Places this close together should show about the same topography.
_NEIGHBOURS_DEG = 20.0
_ERRORS = (
    *(("s410s", "s"), ("depth_410", "km")),
    *(("s660s", "s"), ("depth_660", "km"), ("thickness", "km")),
)


def variants(picks: pd.DataFrame) -> Iterator[tuple[bool, pd.DataFrame]]:
    """Yield (False, the picks as measured), then (True, those that have corrections, corrected)."""
    yield False, picks
    known = picks["correction_s"].notna()
    if known.any():
        resonance_s = picks.reindex(columns=["resonance_s"])["resonance_s"].fillna(0)
        shift_s = picks["correction_s"] + resonance_s
        yield True, picks[known].assign(offset_s=(picks["offset_s"] + shift_s)[known])


def of_records(picks: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    """Return the table of caps of single picks, as measured and corrected."""
    tables = []
    for corrected, variant in variants(picks):
        depths = Depths.of(settings, corrected=corrected)
        table = topography.caps_of_records(variant, settings.gather.map_cap_deg, depths)
        tables.append(table.assign(corrected=corrected))
    return pd.concat(tables)


def of_stacks(stacks: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    """Return the table of stacks, with their times and depths.

    A row is `corrected` if the stack's records were or, for a ready-made stack, if its picks are.
    """
    stacks = stacks.fillna({"cap_deg": DEFAULT_CAP_DEG})
    tables = []
    for picks_corrected, variant in variants(picks):
        for (records_corrected, _), group in stacks.groupby(["corrected", "cap_deg"]):
            corrected = records_corrected or picks_corrected
            depths = Depths.of(settings, corrected=corrected)
            table = topography.caps_of_stacks(group, variant, depths)
            tables.append(table.assign(corrected=corrected))
    return pd.concat(tables)


def control_places(
    picks: pd.DataFrame, claim: str, results: GatherResults, settings: JobSettings
) -> Outcome:
    """Test the pattern of the named picks, with one row for each record or ready-made stack."""
    columns = ["phase", "offset_s", "error_s", "distance_deg", "source_depth_km", *_BOUNCE]
    picks = picks[columns].assign(
        record=pd.factorize(picks["record_id"])[0],
        event_id=picks["event_id"].mask(picks["kind"] == "stack"),
    )
    picks = picks.dropna(subset=_BOUNCE).drop_duplicates(["record", "phase"])
    firsts = picks[["record", "event_id", *_BOUNCE]].drop_duplicates("record").set_index("record")
    places, events = firsts[_BOUNCE], events_of(firsts)
    times_s, errors_s = np.full((2, len(places), 2), np.nan)
    for number, phase in enumerate(settings.family.named):
        named = picks[picks["phase"] == phase]
        rows = places.index.get_indexer(named["record"])
        times_s[rows, number] = topography.reduced_s(named, phase, settings.gather.model)
        errors_s[rows, number] = named["error_s"]
    del picks, named
    return control_pattern(results, claim, places, times_s, errors_s, _NEIGHBOURS_DEG, events)


def draw(
    table: pd.DataFrame,
    source: str,
    settings: JobSettings,
    false_picks: float = np.nan,
    pattern: Outcome | None = None,
    events: int | None = None,
) -> Summary:
    """Draw the maps of a table of caps, and make their grids.

    Args:
        table: What `of_records` or `of_stacks` returns.
        source: Which of the two it is: "records" or "stacks".
        settings: The job's keys.
        false_picks: The share of the picks that are false. Maps of the job's own stacks state their
            highest q-value instead.
        pattern: The outcome of `control_places`. If that has failed, no map is drawn.
        events: The number of events. No map has more independent regions than that.
    """
    title = "Maps of single records" if source == "records" else "Maps of stacks"
    if pattern and pattern.failed:
        note = f"There is no map, since {pattern.reason}."
        return Summary(sections=[Section(title=title, paragraphs=[note])])
    plots, files, reliabilities = [], {}, {}
    placed = table.dropna(subset=["latitude", "longitude"])
    for (radius, corrected), caps in placed.groupby(["cap_deg", "corrected"]):
        if caps[["s410s_s", "s660s_s"]].isna().all(axis=None):
            continue
        name = f"{source}-{radius:g}"
        if corrected:
            name += "-corrected"
        state = "corrected for crust and mantle" if corrected else "not corrected here"
        what = (
            "Medians of the single records' picks" if source == "records" else "Picks on the stacks"
        )
        points = geometry.unit_vectors(caps["latitude"], caps["longitude"])
        reach_deg = radius * (0.4 if source == "records" else REACH)
        layers = _layers(
            caps, "Picks in each cap" if source == "records" else "Records in each cap", settings
        )
        reliability = _reliability(caps, radius, false_picks)
        if events is not None:
            reliability = replace(
                reliability, independent_regions=min(reliability.independent_regions, events)
            )
        reliabilities[name] = reliability.values()
        caption = f"{what} in caps of {radius:g}°, {state}. {reliability.sentence}"
        if source == "records":
            cap_names = groups.names_of_medians(caps)
        else:
            cap_names = [str(stack).removesuffix("_corrected") for stack in caps["stack"]]
        drawing = partial(world_maps, points, reach_deg, layers, reliability.sentence, cap_names)
        plots.append(Plot(f"map-{name}", caption, drawing, len(layers)))
        names = ["thickness_km", *caps.filter(regex="(_km|_s|count)$").columns]
        values = {
            column: (caps[column].to_numpy(float), column.rpartition("_")[2]) for column in names
        }
        values |= {
            column: (caps[column].to_numpy(float), settings.family.main)
            for column in caps.filter(regex="^amplitude_")
        }
        files[f"grids/{name}.nc"] = global_grid(f"seisbatch {name}", points, reach_deg, values)
    model = Depths.of(settings).name
    corrected_model = Depths.of(settings, corrected=True).name
    if corrected_model != model:
        model += f", and corrected ones against {corrected_model}"
    note = _NOTE.format(model=model) if plots else _NOTHING
    section = Section(title=title, paragraphs=[note], plots=plots)
    return Summary(values={f"maps_of_{source}": reliabilities}, files=files, sections=[section])


def _reliability(table: pd.DataFrame, radius_deg: float, false_picks: float) -> MapReliability:
    """Return how far a map can be trusted. Caps count as independent if they do not overlap."""
    table = table.reindex(columns=table.columns.union(["s410s_q_value", "s660s_q_value"]))
    q_values = [table[f"{name}_q_value"][table[f"{name}_s"].notna()] for name in ("s410s", "s660s")]
    highest = pd.concat(q_values).max()
    resolved = table.dropna(subset=["s410s_s", "s660s_s"], how="all")
    share = false_picks if np.isnan(highest) else highest
    return MapReliability.of(resolved[["latitude", "longitude"]], 2 * radius_deg, share)


def _layers(table: pd.DataFrame, count_title: str, settings: JobSettings) -> list[Layer]:
    """Return the panels of one map: times, depths, counts, errors, and any other reflectors."""

    def column(name: str) -> np.ndarray:
        return table[name].to_numpy(float)

    def from_zero(title: str, label: str, name: str) -> Layer:
        top = np.nanpercentile(column(name), 95)
        return Layer(
            title=title, label=label, values=column(name), colours="viridis", limits=(0, top or 1)
        )

    main = settings.family.main
    upper, lower = settings.family.named
    layers = [
        Layer(title=f"{upper} − {main} at 125°", label="s", values=column("s410s_s")),
        Layer(title="Depth of the 410", label="km", values=column("depth_410_km"), colours="vik"),
        Layer(
            title=f"{lower} − {main} at 125°", label="s", values=column("s660s_s"), colours="vik"
        ),
        Layer(title="Depth of the 660", label="km", values=column("depth_660_km")),
        Layer(title=f"{upper} − {lower}", label="s", values=column("s410s_s") - column("s660s_s")),
        Layer(title="Thickness of the transition zone", label="km", values=column("thickness_km")),
    ]
    errors = [column(f"{name}_error_{unit}") for name, unit in _ERRORS]
    errors.insert(4, np.hypot(errors[0], errors[2]))
    layers = [
        replace(layer, least={"s": 2, "km": 5}[layer.label], errors=error)
        for layer, error in zip(layers, errors, strict=True)
    ]
    for title, label, name in (
        (count_title, "count", "count"),
        ("Error of the thickness", "km", "thickness_error_km"),
    ):
        if table[name].notna().any():
            layers.append(from_zero(title, label, name))
    for name, limits in (topography.OTHERS_KM | settings.reflectors.ranges_km).items():
        depth, amplitude = f"depth_{name}_km", f"amplitude_{name}"
        if depth not in table or not table[depth].notna().any():
            continue
        title = f"{name}: depth"
        layers.append(
            Layer(title=title, label="km", values=column(depth), colours="viridis", limits=limits)
        )
        if amplitude in table:
            layers.append(
                Layer(
                    title=f"{name}: amplitude and sign",
                    label=f"% of {main}",
                    values=100 * column(amplitude),
                    colours="vik",
                    limits=(-4, 4),
                )
            )
    return layers
