"""Depths of mantle reflectors: on full waveforms, on planted topography and on a real event."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import obspy
import pandas as pd
from obspy.taup import TauPyModel

from benchmarks import harness, loyalty, real
from benchmarks.harness import DATA
from seisbatch.earth import caps
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.ss.physics import moveout
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.settings import JobSettings

Measures = dict[str, Any]

NOISY = ("simulate.snr=[3, 20]", "stacks.radii_deg=[15]")
#: The synthetics are of a spherical PREM.
PREM = ("gather.model=prem", "corrections.ellipticity=false", "stacks.radii_deg=[90]")
#: They are of one event, from which the job would otherwise take no reflector at 220 km.
_ONE_EVENT = "reflectors.min_events=1"
_RANGES_KM = {"410": (370, 450), "660": (615, 715)}


def _keys(keys: tuple[str, ...]) -> list[str]:
    return [word for key in keys for word in ("--set", key)]


def run(job: str, archive: Path, out: Path, *keys: str) -> Measures:
    """The job's summary, with its tables."""
    harness.seisbatch("run", job, "--archive", archive, "--out", out, *_keys(keys))
    tables = {path.stem: pd.read_csv(path) for path in out.glob("*.csv")}
    return {"summary": json.loads((out / "summary.json").read_text()), **tables}


@contextmanager
def simulated(job: str, records: int, *keys: str) -> Iterator[tuple[Path, Path]]:
    """An archive, and a folder for its results."""
    with harness.scratch() as folder:
        common = ("--records", records, "--ranks", 2, "--out", folder / "archive")
        harness.seisbatch("simulate", job, *common, *_keys(keys))
        yield folder / "archive", folder / "out"


def _listed(reflectors: pd.DataFrame) -> list[list[float]]:
    return reflectors[["depth_km", "depth_error_km", "amplitude", "q_value"]].to_numpy().tolist()


def prem(archive: Path, job: str = "ss", *keys: str) -> Measures:
    with harness.scratch() as out:
        found = run(job, archive, out, *PREM, _ONE_EVENT, *keys)
    every, picks = found["reflectors"], found["picks"]
    single = picks[picks["phase"].str.contains("410|660") & picks["distance_deg"].between(115, 150)]
    taup, errors_s = TauPyModel("prem"), []
    for pick in single[single["accepted"]].itertuples():
        wave, depth = pick.phase[0], {"410": 400, "660": 670}[pick.phase[1:4]]
        own, main = taup.get_travel_times(
            15, pick.distance_deg, [f"{wave}^{depth}{wave}", 2 * wave]
        )[:2]
        errors_s.append(pick.offset_s - own.time + main.time)
    stations = found["records"].query("status == 'ok' and 115 <= distance_deg <= 150")
    return {
        "all_records": _listed(every[every["stack"] == "all"]),
        "caps_410_km": found["stacks"]["depth_410_km"].dropna().tolist(),
        "caps_660_km": found["stacks"]["depth_660_km"].dropna().tolist(),
        "claimed_at_500_to_600_km": int(every["depth_km"].between(500, 600).sum()),
        "single_accepted": len(errors_s) / (2 * len(stations)),
        "single_furthest_from_taup_s": max(map(abs, errors_s), default=np.nan),
        "single_decoys_accepted": {k: v["accepted"] for k, v in found["summary"]["decoys"].items()},
    }


def plain_stacks(archive: Path) -> Measures:
    """The simplest rule: the mean of the records, each turned on its largest swing, and its largest
    sample in each range. It gives a depth in every cap of 30 records."""
    job = harness.job("ss", "decoys.count=0")
    assert isinstance(job.settings, JobSettings)
    windows, depths = (
        prepare_records(job, harness.records(archive), "").windows,
        Depths.of(job.settings),
    )
    table = windows.table | {"ss_s": np.abs(windows.samples[:, 3800:4400]).argmax(axis=1) / 10 - 20}
    traces = moveout.sample(
        windows.samples, table, moveout.source_times_s(depths, table, corrected=False)
    )
    members = caps.members(table["bounce_latitude"], table["bounce_longitude"], 15, 15)[2]
    depth_km, found = depths.depth_km(moveout.TIME_S), {}
    for name, (top, bottom) in _RANGES_KM.items():
        inside = (depth_km >= top) & (depth_km <= bottom)
        errors = [
            depth_km[inside][traces[rows][:, inside].mean(axis=0).argmax()]
            - table[f"planted_{name}_km"][rows].mean()
            for rows in members
            if len(rows) >= 30
        ]
        found[name] = {"count": len(errors), "rms_error_km": np.sqrt(np.mean(np.square(errors)))}
    return found


def _recovered(found: Measures) -> Measures:
    rows = found["summary"].get("planted", {}).get("stacks", {})
    return {k: {n: own[n] for n in ("count", "rms_error_km", "covered")} for k, own in rows.items()}


def noisy(seed: int = 0) -> Measures:
    """2,400 records at ratios of 3 to 20, as the job is and with one key changed at a time."""
    changes = {
        "as it is": (),
        "matched filter": ("stacks.water_level=100",),
        "crossing phases not avoided": ("stacks.avoid_crossing=false",),
        "grown to 60 records": ("stacks.grow_to_records=60",),
    }
    with simulated("ss", 2400, *NOISY, f"simulate.seed={seed}") as (archive, out):
        found = {
            name: _recovered(run("ss", archive, out, *NOISY, *keys))
            for name, keys in changes.items()
        }
        return found | {"plain mean": plain_stacks(archive)}


def empty() -> Measures:
    """The null test: the same records without any precursor."""
    keys = (*NOISY, "simulate.absent=1", "simulate.reflectors=[]")
    with simulated("ss", 2400, *keys) as (archive, out):
        found = run("ss", archive, out, *keys)
    return {"stacks": len(found["stacks"]), "reflectors": len(found["reflectors"])}


def negative(snr: str, records: int = 2400, radius_deg: float = 45) -> Measures:
    """Beside the 410 and the 660 there is only a reflector of -2% at 1,000 km."""
    keys = (f"simulate.snr={snr}", "simulate.reflectors=[[1000, -0.02]]")
    with simulated("ss", records, *keys) as (archive, out):
        found = run("ss", archive, out, f"stacks.radii_deg=[{radius_deg}]")
    others = found["reflectors"].query("phase == 'SdS'")
    single = others[others["stack"] != "all"]
    right = (single["depth_km"] - 1000).abs().lt(30) & (single["sign"] == -1)
    return {
        "all_records": _listed(others[others["stack"] == "all"]),
        "caps": len(found["stacks"]),
        "found_in": int(right.sum()),
        "mean_amplitude": single.loc[right, "amplitude"].mean(),
        "others_km": single.loc[~right, "depth_km"].tolist(),
    }


def ready_made() -> Measures:
    """Reflectors in the real stacks that were judged by hand, and in their noise controls."""
    judged = pd.read_csv(DATA / "ss-stacks" / "reference.csv").dropna(subset="hand_grade")
    rng, found = np.random.default_rng(0), {}
    for name in ("real", "controls"):
        with harness.scratch() as folder:
            for file in judged["file"]:
                trace = obspy.read(DATA / "ss-stacks" / "records" / file)[0]
                trace.data = trace.data if name == "real" else real.noise_control(trace, rng)
                trace.write(str(folder / file), "SAC")
            harness.seisbatch("ingest", folder, "--out", folder / "archive")
            own = run("ss-stacks", folder / "archive", folder / "out")
        both = own["reflectors"].query("phase == 'S410S'").merge(own["stacks"], on="stack")
        found[name] = {
            "stacks": len(judged),
            **own["reflectors"]["phase"].value_counts().to_dict(),
            "median_from_picker_km": (both["depth_km"] - both["depth_410_km"]).median(),
        }
    return found


def real_event(archive: Path, job: str = "ss") -> Measures:
    with harness.scratch() as out:
        found = run(job, archive, out, "stacks.radii_deg=[45, 90]")
    stacks, every = found["stacks"], found["reflectors"]
    return {
        "all_records": _listed(every[every["stack"] == "all"]),
        "declined": found["summary"]["reflectors"]["declined"],
        "stacks": len(stacks),
        "others": int(every["phase"].str.contains("d").sum()),
        **{
            name: stacks[["cap_deg", f"depth_{name}_km", f"depth_{name}_error_km"]]
            .dropna()
            .to_numpy()
            .tolist()
            for name in _RANGES_KM
        },
    }


def pp_arrays() -> Measures:
    """Seven real events on arrays, whose origins are in the headers of their files."""
    folder, rows = DATA / "pp-arrays", []
    for path in sorted(folder.glob("*.QHD")):
        header = obspy.read(path, headonly=True)[0].stats.sh
        rows.append((header.ORIGIN, header.LAT, header.LON, header.DEPTH))
    with harness.scratch() as out:
        events = pd.DataFrame(rows, columns=["time", "latitude", "longitude", "depth"])
        events.to_csv(out / "events.csv", index=False)
        given = "--events", out / "events.csv", "--stations", folder / "stations.csv"
        harness.seisbatch("ingest", folder, *given, "--out", out / "archive")
        keys = "prepare.response=none", "prepare.max_depth_km=100", "stacks.radii_deg=[15, 30]"
        found = run("pp", out / "archive", out / "out", *keys)
    caps_410 = found["stack_picks"].query("phase == 'P410P'").merge(found["stacks"], on="stack")
    return {
        **{name: found["summary"][name] for name in ("reflectors", "controls")},
        "caps": caps_410[["count", "amplitude", "events_x", "declined"]].to_numpy().tolist(),
    }


def main(names: list[str]) -> None:
    def of(name: str, measure: Any, *arguments: str) -> Any:
        return lambda: measure(harness.ingested(name), *arguments)

    rays = ("corrections.dispersion=false", "corrections.wavelength=false")
    harness.report(
        {
            "prem-ss": of("prem-synthetics", prem),
            "prem-ss-as-rays": of("prem-synthetics", prem, "ss", *rays),
            "prem-ss-dispersion-alone": of("prem-synthetics", prem, "ss", rays[1]),
            "prem-pp": of("prem-synthetics", prem, "pp"),
            "noisy": noisy,
            "empty": empty,
            "negative": partial(negative, "[3, 20]"),
            "negative-clear": partial(negative, "[15, 200]", radius_deg=15),
            "ready-made": ready_made,
            "loyalty-ss": of("loyalty-2017", real_event),
            "loyalty-pp": of("loyalty-2017", real_event, "pp"),
            "pp-arrays": pp_arrays,
        },
        names,
    )


if __name__ == "__main__":
    loyalty.require()
    main(sys.argv[1:])
