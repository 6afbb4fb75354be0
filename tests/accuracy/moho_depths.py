"""Measure the Moho that `pmp` finds: in full waveforms of known crusts, and in real records."""

import json
import multiprocessing
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy import ndimage

from seisbatch.core.records import Record
from seisbatch.core.times import after
from seisbatch.earth import crust as crust_models
from seisbatch.earth.layered import Layers
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.engine.job import Job
from seisbatch.methods.pmp import moho
from seisbatch.methods.pmp.imaging.fit import TIMING_ERROR_S
from seisbatch.methods.pmp.prepare import RATE_HZ, TIME_S
from seisbatch.methods.pmp.settings import Cells
from seisbatch.methods.protocol import Summary, Windows
from tests import harness
from tests.accuracy import moho_scenes, spoiled
from tests.accuracy.in_memory import Scan
from tests.accuracy.moho_scenes import CENTRE, CRUSTS, MOHOS_KM, Survey
from tests.harness import Measures

#: A depth counts as right if it is this near to the truth.
RIGHT_KM = 1.5
#: Every job is told that the Moho lies here, whatever its true depth.
_PRIOR_KM = 32


def job_in(crust: Layers, *keys: str) -> Job:
    """Return the job with the velocities of this crust, but not with its Moho."""
    tops_km = json.dumps([*crust.tops_km[:-1], _PRIOR_KM])
    vp_km_s = json.dumps(crust.vp_km_s)
    return harness.job("pmp", f"crust.tops_km={tops_km}", f"crust.vp_km_s={vp_km_s}", *keys)


def imaged(job: Job, records: list[Record]) -> tuple[Scan, Summary]:
    """Scan and gather some records."""
    scan = Scan(job, records)
    return scan, scan.summarise(job)


def plain_stack_km(windows: Windows, crust: Layers) -> float:
    """Return the Moho by the simplest stack, which always gives one.

    Each record's smoothed log envelope, less its running mean and less the mean of all records, is
    summed at the time of PmP for each trial depth.
    """
    envelopes = ndimage.gaussian_filter1d(windows.samples[:, : len(TIME_S)], 0.1 * RATE_HZ)
    logs = np.log(envelopes + 1e-6)
    logs -= ndimage.uniform_filter1d(logs, round(2 * RATE_HZ))
    logs -= logs.mean(axis=0)
    trials_km = np.arange(20, 60.1, 0.5)
    distance_km, depth_km = (windows.table[name] for name in ("distance_km", "source_depth_km"))
    lags_s = moho.lag_s(crust, distance_km[:, None], depth_km.clip(0, 19.9)[:, None], trials_km)
    along = [
        np.interp(lag_s, TIME_S, log, right=0) for lag_s, log in zip(lags_s, logs, strict=True)
    ]
    return float(trials_km[np.sum(along, axis=0).argmax()])


def _in_parallel(
    function: Callable[[tuple], dict], part: str, cases: Iterable[tuple]
) -> pd.DataFrame:
    """Return a row for each case. The waveforms are computed first, so that none is made twice."""
    moho_scenes.backgrounds(part)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pool.starmap(moho_scenes.compute, product([part], CRUSTS[part]))
        return pd.DataFrame(pool.map(function, list(cases), chunksize=1))


def _seeded(case: tuple) -> np.random.Generator:
    return np.random.default_rng(list(repr(case).encode()))


def _errors(survey: Survey, job: Job, records: list[Record]) -> dict:
    """Return one run's error by the cells, its stated error, and the errors of two simpler ways."""
    scan, summary = imaged(job, records)
    cells = summary.tables["moho"].query("accepted")
    picks = scan.results.picks.query("accepted").dropna(subset="moho_km")
    alone = scan.judge(job).results.picks.query("accepted")["moho_km"].dropna()
    sizes = scan.prepared.windows.table["planted_snr_PmP"]
    return {
        "moho_km": survey.moho_km,
        "stack": summary.values["moho"]["median_km"] - survey.moho_km,
        "stated": summary.values["moho"]["error_km"],
        "marginal": any("marginal" in line for line in summary.lines),
        "cells": len(cells),
        "records": cells["records"].max(),
        "cells_held": (
            (cells["moho_km"] - survey.moho_km).abs() <= 1.96 * cells["moho_error_km"]
        ).sum(),
        "plain_stack": plain_stack_km(scan.prepared.windows, job.method.crust) - survey.moho_km,
        "picks_alone": alone.median() - survey.moho_km,
        "picks_with_cells": picks["moho_km"].median() - survey.moho_km,
        "picks": len(picks),
        "pmp_over_coda": np.median(sizes),
    }


def _shares(runs: pd.DataFrame, ways: Iterable[str]) -> Measures:
    """Count for each way the runs that give a depth, and those whose depth is right."""
    measures: Measures = {"runs": len(runs)}
    for way in ways:
        errors_km = runs[way].dropna().abs()
        measures[way] = {
            "given": len(errors_km),
            "right": (errors_km <= RIGHT_KM).sum(),
            "median_error_km": errors_km.median(),
            "largest_error_km": errors_km.max(),
        }
    return measures


def _intervals(runs: pd.DataFrame) -> Measures:
    given = runs.dropna(subset="stack")
    return {
        "median_stated_km": given["stated"].median(),
        "medians_held": (given["stack"].abs() <= 1.96 * given["stated"]).mean(),
        "cells": given["cells"].sum(),
        "cells_held": given["cells_held"].sum() / given["cells"].sum(),
    }


def _recovery_run(part: str, knows_crust: bool, case: tuple) -> dict:
    survey = Survey(part, *case[:2])
    job = job_in(survey.crust) if knows_crust else harness.job("pmp")
    return _errors(survey, job, survey.records(_seeded(case)))


def recovery(part: str = "test", seeds: int = 4, *, knows_crust: bool = True) -> Measures:
    """Measure each Moho from 120 records, with the crust's own velocities or with the default."""
    cases = product(CRUSTS[part], MOHOS_KM[part], range(seeds))
    runs = _in_parallel(partial(_recovery_run, part, knows_crust), part, cases)
    ways = ("stack", "plain_stack", "picks_alone", "picks_with_cells")
    by_depth = {f"{depth_km} km": _shares(same, ways) for depth_km, same in runs.groupby("moho_km")}
    return {**by_depth, "all": _shares(runs, ways), "intervals": _intervals(runs)}


def _coverage_run(part: str, case: tuple) -> dict:
    rng, doubts = _seeded(("coverage", *case)), Cells()
    survey = Survey(part, *case[:2])
    told = replace(survey.crust, tops_km=(*survey.crust.tops_km[:-1], _PRIOR_KM))
    told = moho.changed_crust(
        told, rng.normal(0, doubts.lower_vp_error_km_s), rng.normal(0, doubts.upper_vp_error_km_s)
    )
    records = spoiled.too_deep(survey.records(rng), rng.normal(0, doubts.source_depth_error_km))
    late_s = rng.normal(0, TIMING_ERROR_S)
    records = [
        replace(record, labels={**record.labels, "P": after(record.labels["P"], late_s)})
        for record in records
    ]
    return _errors(survey, job_in(told), records)


def coverage(part: str = "test", seeds: int = 7) -> Measures:
    """Measure the intervals where velocities, depths and picks of P are as wrong as assumed."""
    cases = product(CRUSTS[part], MOHOS_KM[part], range(seeds))
    runs = _in_parallel(partial(_coverage_run, part), part, cases)
    worst = runs.loc[runs["stack"].abs().nlargest(3).index]
    shown = worst[["moho_km", "stack", "stated", "marginal", "cells", "records"]].to_dict("records")
    return _shares(runs, ["stack", "plain_stack"]) | _intervals(runs) | {"worst": shown}


def _weak_run(part: str, case: tuple) -> dict:
    kind, moho_km, size, events = case
    survey = Survey(part, kind, moho_km, pmp_size=size, pn_size=size, events=events)
    # One cell of all records is what a user would try on a weak PmP, and is much the quickest.
    job = job_in(survey.crust, "cells.radii_km=[200]", "decoys.count=0")
    return _errors(survey, job, survey.records(_seeded(case))) | {"size": size, "events": events}


def weakest(part: str = "test") -> Measures:
    """Measure the Moho where its waves are smaller than those of a sharp Moho."""
    sizes = [(0.7, 8), (0.5, 8), (0.5, 32), (0.3, 32)]
    cases = (
        (kind, moho_km, *size)
        for kind, moho_km, size in product(CRUSTS[part], MOHOS_KM[part], sizes)
    )
    runs = _in_parallel(partial(_weak_run, part), part, cases)
    return {
        f"size {size}, {15 * events} records": _shares(same, ["stack", "plain_stack"])
        | {"pmp_over_coda": same["pmp_over_coda"].median()}
        for (events, size), same in runs.groupby(["events", "size"])
    }


def step_survey(part: str = "test", events: int = 80) -> Survey:
    """Return a survey whose Moho steps down by 6 or 7 km at 117°W."""
    west_km, east_km = MOHOS_KM[part][:2]
    return Survey(part, "gradient", west_km, east_km=east_km, events=events, spread_km=120)


def step(part: str = "test") -> Measures:
    """Measure the accepted cells to either side of a step, and how near to it they come."""
    survey = step_survey(part)
    summary = imaged(job_in(survey.crust), survey.records(np.random.default_rng(0)))[1]
    cells = summary.tables["moho"].query("accepted")
    east_km = (cells["longitude"] - CENTRE[1]) * KM_PER_DEG * np.cos(np.radians(CENTRE[0]))
    measures = {}
    for side, true_km in (("west", survey.moho_km), ("east", survey.east_km)):
        on_side = (east_km > 0) == (side == "east")
        depths_km = cells.loc[on_side, "moho_km"]
        right = (depths_km - true_km).abs() <= RIGHT_KM
        measures[side] = {
            "true_km": true_km,
            "median_km": depths_km.median(),
            "cells": len(depths_km),
            "right": right.sum(),
            "nearest_right_km": east_km[on_side][right].abs().min(),
        }
    return measures


def southern_california() -> Measures:
    """Measure the cells of socal-2022, beside CRUST1.0 and the plain stack."""
    job = harness.job("pmp")
    scan, summary = imaged(job, spoiled.real_records("socal-2022"))
    cells = summary.tables["moho"]
    model = crust_models.read_crust(harness.DATA / "earth-models")
    place = cells[["latitude", "longitude"]].to_numpy().T
    cells = cells.assign(crust1_km=crust_models.sample(model.thickness_km.sum(axis=2), *place))
    shown = ["latitude", "longitude", "radius_km", "records", "events", "moho_km", "moho_error_km"]
    return {
        **{name: summary.values["moho"][name] for name in ("median_km", "cells", "picks_on_curve")},
        "accepted": cells.query("accepted")[[*shown, "q_value", "crust1_km"]].to_dict("records"),
        "peaks_of_the_ten_best_km": cells.nlargest(10, "score")["peak_km"].tolist(),
        "plain_stack_km": plain_stack_km(scan.prepared.windows, job.method.crust),
        "picks": int(scan.results.picks["accepted"].sum()),
        "picks_beat_decoys": scan.results.beats_decoys["PmP"],
    }
