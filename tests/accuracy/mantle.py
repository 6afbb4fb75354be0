"""Measure depths of mantle reflectors: in full waveforms, planted topography and real events."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import obspy
import pandas as pd
from obspy.taup import TauPyModel

from seisbatch.earth import caps, geometry
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.ss.physics import ellipticity, moveout
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.settings import JobSettings
from tests import harness
from tests.accuracy import real
from tests.harness import DATA, Measures

NOISY = ("simulate.snr=[3, 20]", "stacks.radii_deg=[15]")
#: The synthetics are of a spherical PREM.
PREM = ("gather.model=prem", "corrections.ellipticity=false", "stacks.radii_deg=[90]")
#: They are of one event, from which the job would otherwise take no reflector at 220 km.
_ONE_EVENT = "reflectors.min_events=1"
_RANGES_KM = {"410": (370, 450), "660": (615, 715)}


def run(job: str, archive: Path, out: Path, *keys: str) -> dict[str, Any]:
    """Run a job, and return its `summary` and each of its CSV tables, by the file's stem."""
    harness.seisbatch("run", job, "--archive", archive, "--out", out, *harness.set_options(keys))
    tables = {path.stem: pd.read_csv(path) for path in out.glob("*.csv")}
    return {"summary": json.loads((out / "summary.json").read_text()), **tables}


@contextmanager
def simulated(job: str, records: int, *keys: str) -> Iterator[tuple[Path, Path]]:
    """Yield a simulated archive, and a folder for its results."""
    with harness.scratch() as folder:
        options = ("--records", records, "--ranks", 2, "--out", folder / "archive")
        harness.seisbatch("simulate", job, *options, *harness.set_options(keys))
        yield folder / "archive", folder / "out"


def _listed(reflectors: pd.DataFrame) -> list[list[float]]:
    return reflectors[["depth_km", "depth_error_km", "amplitude", "q_value"]].to_numpy().tolist()


def prem(archive: Path, job: str = "ss", *keys: str) -> Measures:
    """Measure the depths from PREM's synthetics, and their single picks at 115-150°."""
    with harness.scratch() as out:
        outputs = run(job, archive, out, *PREM, _ONE_EVENT, *keys)
    reflectors, picks = outputs["reflectors"], outputs["picks"]
    single = picks[picks["phase"].str.contains("410|660") & picks["distance_deg"].between(115, 150)]
    taup = TauPyModel("prem")
    errors_s = []
    for pick in single[single["accepted"]].itertuples():
        wave = pick.phase[0]
        depth_km = {"410": 400, "660": 670}[pick.phase[1:4]]
        phases = [f"{wave}^{depth_km}{wave}", 2 * wave]
        precursor, main = taup.get_travel_times(15, pick.distance_deg, phases)[:2]
        errors_s.append(pick.offset_s - precursor.time + main.time)
    stations = outputs["records"].query("status == 'ok' and 115 <= distance_deg <= 150")
    decoys = outputs["summary"]["decoys"]
    return {
        "all_records": _listed(reflectors[reflectors["stack"] == "all"]),
        "caps_410_km": outputs["stacks"]["depth_410_km"].dropna().tolist(),
        "caps_660_km": outputs["stacks"]["depth_660_km"].dropna().tolist(),
        "claimed_at_500_to_600_km": int(reflectors["depth_km"].between(500, 600).sum()),
        "single_accepted": len(errors_s) / (2 * len(stations)),
        "single_furthest_from_taup_s": max(map(abs, errors_s), default=np.nan),
        "single_decoys_accepted": {phase: row["accepted"] for phase, row in decoys.items()},
    }


def plain_stacks(archive: Path) -> Measures:
    """Measure the simplest rule, which gives a depth in every cap of at least 30 records.

    It aligns the records on their largest swing and turns that upright. It then picks the largest
    sample of their mean in each range of depths.
    """
    job = harness.job("ss", "decoys.count=0")
    assert isinstance(job.settings, JobSettings)
    windows = prepare_records(job, harness.records(archive), "").windows
    depths = Depths.of(job.settings)
    table = windows.table | {"ss_s": np.abs(windows.samples[:, 3800:4400]).argmax(axis=1) / 10 - 20}
    traces = moveout.sample(
        windows.samples, table, moveout.source_times_s(depths, table, corrected=False)
    )
    members = caps.members(table["bounce_latitude"], table["bounce_longitude"], 15, 15)[2]
    depth_km = depths.depth_km(moveout.TIME_S)
    measures = {}
    for name, (top, bottom) in _RANGES_KM.items():
        inside = (depth_km >= top) & (depth_km <= bottom)
        errors = [
            depth_km[inside][traces[rows][:, inside].mean(axis=0).argmax()]
            - table[f"planted_{name}_km"][rows].mean()
            for rows in members
            if len(rows) >= 30
        ]
        measures[name] = {"count": len(errors), "rms_error_km": np.sqrt(np.mean(np.square(errors)))}
    return measures


def _recovered(outputs: dict[str, Any]) -> Measures:
    """Return for each precursor how well the stacks recover the planted depths."""
    rows = outputs["summary"].get("planted", {}).get("stacks", {})
    columns = ("count", "rms_error_km", "covered")
    return {phase: {column: row[column] for column in columns} for phase, row in rows.items()}


def noisy(seed: int = 0) -> Measures:
    """Measure the depths from 2,400 records whose SS is 3 to 20 times the noise.

    The job runs as it is, and then with one key changed at a time.
    """
    changes = {
        "as it is": (),
        "matched filter": ("stacks.water_level=100",),
        "crossing phases not avoided": ("stacks.avoid_crossing=false",),
        "grown to 60 records": ("stacks.grow_to_records=60",),
    }
    with simulated("ss", 2400, *NOISY, f"simulate.seed={seed}") as (archive, out):
        measures = {
            name: _recovered(run("ss", archive, out, *NOISY, *keys))
            for name, keys in changes.items()
        }
        return measures | {"plain mean": plain_stacks(archive)}


def empty() -> Measures:
    """Count the reflectors that are claimed in records like `noisy`'s, but without precursors."""
    keys = (*NOISY, "simulate.absent=1", "simulate.reflectors=[]")
    with simulated("ss", 2400, *keys) as (archive, out):
        outputs = run("ss", archive, out, *keys)
    return {"stacks": len(outputs["stacks"]), "reflectors": len(outputs["reflectors"])}


def negative(snr: str, records: int = 2400, radius_deg: float = 45) -> Measures:
    """Look for a reflector of -2% at 1,000 km, the only one planted beside the 410 and the 660."""
    keys = (f"simulate.snr={snr}", "simulate.reflectors=[[1000, -0.02]]")
    with simulated("ss", records, *keys) as (archive, out):
        outputs = run("ss", archive, out, f"stacks.radii_deg=[{radius_deg}]")
    others = outputs["reflectors"].query("phase == 'SdS'")
    in_caps = others[others["stack"] != "all"]
    correct = (in_caps["depth_km"] - 1000).abs().lt(30) & (in_caps["sign"] == -1)
    return {
        "all_records": _listed(others[others["stack"] == "all"]),
        "caps": len(outputs["stacks"]),
        "found_in": int(correct.sum()),
        "mean_amplitude": in_caps.loc[correct, "amplitude"].mean(),
        "others_km": in_caps.loc[~correct, "depth_km"].tolist(),
    }


def ready_made() -> Measures:
    """Count the reflectors in the real stacks that were judged by hand, and in their controls."""
    graded = real.graded_stacks()
    rng = np.random.default_rng(0)
    measures = {}
    for name in ("real", "controls"):
        with harness.scratch() as folder:
            for file in graded["file"]:
                trace = obspy.read(DATA / "ss-stacks" / "records" / file)[0]
                if name == "controls":
                    trace.data = real.noise_control(trace, rng)
                trace.write(str(folder / file), "SAC")
            harness.seisbatch("ingest", folder, "--out", folder / "archive")
            outputs = run("ss-stacks", folder / "archive", folder / "out")
        both = outputs["reflectors"].query("phase == 'S410S'").merge(outputs["stacks"], on="stack")
        measures[name] = {
            "stacks": len(graded),
            **outputs["reflectors"]["phase"].value_counts().to_dict(),
            "median_from_picker_km": (both["depth_km"] - both["depth_410_km"]).median(),
        }
    return measures


def correction_sizes() -> Measures:
    """Return the seconds that each correction adds to PREM's time from S660S to SS, at 125°.

    Ellipticity depends on the path, so its range is given over 2,000 paths in random places.
    """
    ray_s = Depths("prem").time_s(670)
    rng = np.random.default_rng(0)
    sources = rng.normal(size=(2000, 3))
    sources /= np.linalg.norm(sources, axis=1, keepdims=True)
    bounces = geometry.travel(sources, rng.uniform(0, 360, len(sources)), 125 / 2)
    places = np.column_stack([*geometry.coordinates(sources), *geometry.coordinates(bounces)])
    paths = np.column_stack([places, np.tile([125, 15], (len(places), 1))])
    ss_s, _, s660s_s = ellipticity.delays_s("prem", paths).T
    return {
        "dispersion": ray_s - Depths("prem", dispersion=True).time_s(670),
        "wavelength": ray_s - Depths("prem", wavelength=True).time_s(670),
        "ellipticity": [(ss_s - s660s_s).min(), (ss_s - s660s_s).max()],
    }


def corrected(archive: Path) -> Measures:
    """Return the depths and errors, in km, of a real event's reflectors under known 3-D models."""
    models = harness.DATA / "earth-models"
    keys = f"corrections.crust={models}", f"corrections.mantle={models / 'S40RTS.sph'}"
    with harness.scratch() as out:
        reflectors = run("ss", archive, out, *keys)["reflectors"].query("corrected")
    return {row.phase: [row.depth_km, row.depth_error_km] for row in reflectors.itertuples()}


def real_event(archive: Path, job: str = "ss") -> Measures:
    """List the reflectors of a real event, in all its records and in caps of 45 and 90°.

    Each row of `410` and `660` holds a cap's radius in degrees, a depth in km, and its error.
    """
    with harness.scratch() as out:
        outputs = run(job, archive, out, "stacks.radii_deg=[45, 90]")
    stacks, reflectors = outputs["stacks"], outputs["reflectors"]
    in_all = reflectors[reflectors["stack"] == "all"]
    measures: Measures = {
        "records": outputs["records"]["status"].value_counts().to_dict(),
        "all_records": _listed(in_all),
        "slownesses": in_all.filter(like="slowness").to_dict("records"),
        "declined": outputs["summary"]["reflectors"]["declined"],
        "stacks": len(stacks),
        "others": int(reflectors["phase"].str.contains("d").sum()),
    }
    for name in _RANGES_KM:
        columns = ["cap_deg", f"depth_{name}_km", f"depth_{name}_error_km"]
        measures[name] = stacks[columns].dropna().to_numpy().tolist()
    return measures


def pp_arrays() -> Measures:
    """Run `pp` on seven real events on arrays, whose origins are in the headers of their files."""
    folder = DATA / "pp-arrays"
    origins = []
    for path in sorted(folder.glob("*.QHD")):
        header = obspy.read(path, headonly=True)[0].stats.sh
        origins.append((header.ORIGIN, header.LAT, header.LON, header.DEPTH))
    with harness.scratch() as out:
        events = pd.DataFrame(origins, columns=["time", "latitude", "longitude", "depth"])
        events.to_csv(out / "events.csv", index=False)
        metadata = "--events", out / "events.csv", "--stations", folder / "stations.csv"
        harness.seisbatch("ingest", folder, *metadata, "--out", out / "archive")
        keys = "prepare.response=none", "prepare.max_depth_km=100", "stacks.radii_deg=[15, 30]"
        outputs = run("pp", out / "archive", out / "out", *keys)
    caps_410 = outputs["stack_picks"].query("phase == 'P410P'").merge(outputs["stacks"], on="stack")
    return {
        **{name: outputs["summary"][name] for name in ("reflectors", "controls")},
        "caps": caps_410[["count", "amplitude", "events_x", "declined"]].to_numpy().tolist(),
    }
