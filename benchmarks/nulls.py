"""The table of nulls: how often each job gives a trend, map, median or reflector that is false.

python -m benchmarks.nulls [--seeds FIRST END] [JOB | JOB/NULL]...
"""

import argparse
import multiprocessing
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

from benchmarks import harness, loyalty, spoiled
from benchmarks.in_memory import Scan
from benchmarks.spoiled import Records
from seisbatch.earth import paths
from seisbatch.methods.protocol import GatherResults, Summary
from seisbatch.methods.ss.imaging import binning
from seisbatch.methods.ss.settings import Gather

Rng = np.random.Generator
#: The default, and three limits of the q-value.
RULES: dict[str, tuple[str, ...]] = {
    "default": (),
    **{f"q={limit}": (f"gather.max_q_value={limit}",) for limit in (0.05, 0.1, 0.2)},
}
#: No threshold was chosen on these seeds.
SEEDS = range(100, 120)

_EVENT = "loyalty-2017"
#: Where the uncorrected 410 and 660 lie below that event's bounce points, by all that is published.
_TRUE_KM = {"410": (390, 425), "660": (615, 675)}
_PLANTED = ("simulate.planted=1", "simulate.snr=[5, 100]", "simulate.reflectors=[]")
#: A median group velocity is false if it is further than this from that of the unspoiled records.
_SAME_KM_S = 0.2


@dataclass(frozen=True)
class Null:
    """`records` makes the input from a seed's generator, and `false` lists the false claims."""

    records: Callable[[Rng], Records]
    false: Callable[[Summary], list[str]]


def _maps(summary: Summary) -> list[str]:
    plots = (plot for section in summary.sections for plot in section.plots)
    return [plot.name for plot in plots if plot.name.startswith("map")]


def _trends(summary: Summary) -> list[str]:
    return [f"{phase} trend" for phase, trend in summary.values["trends"].items() if trend["count"]]


def _reflectors(summary: Summary) -> pd.DataFrame:
    none = pd.DataFrame(columns=["stack", "phase", "depth_km", "depth_error_km"])
    return summary.tables.get("reflectors", none)


def _named(reflectors: pd.DataFrame) -> list[str]:
    return [
        f"{row.phase} at {row.depth_km:.0f} km in {row.stack}" for row in reflectors.itertuples()
    ]


def any_claim(summary: Summary) -> list[str]:
    """Where nothing is, every trend, map, median depth and reflector is false."""
    stacks = pd.DataFrame(summary.values.get("stacks", []))
    depths = stacks.reindex(columns=["depth_410_km", "depth_660_km"]).dropna(axis=1, how="all")
    return [*_trends(summary), *_maps(summary), *depths, *_named(_reflectors(summary))]


def _untrue(summary: Summary) -> list[str]:
    """A real event has its 410 and 660, so only other depths are false, by over twice the error."""
    false = []
    for row in _reflectors(summary).itertuples():
        top, bottom = _TRUE_KM.get(row.phase[1:4], (np.nan, np.nan))
        if not top - 2 * row.depth_error_km <= row.depth_km <= bottom + 2 * row.depth_error_km:
            false.append(row.Index)
    return _named(_reflectors(summary).loc[false])


@cache
def _in_range(job: str) -> Records:
    low, high = {"ss": (100, 180), "pp": (80, 140), "surface-qc": (10, 86)}[job]
    return [r for r in spoiled.real_records(_EVENT) if low < paths.path_of(r).distance_deg < high]


def _precursor_nulls(job: str) -> dict[str, Null]:
    """Each on one real event, and on eight events that are planted in its noise and coda."""
    main, leads_s = job.upper(), {"ss": (80, 280), "pp": (60, 180)}[job]

    def planted(rng: Rng, *keys: str) -> Records:
        return spoiled.planted(job, _EVENT, (*_PLANTED, *keys), 8, 15, rng)

    def real(rng: Rng) -> Records:
        return spoiled.some(_in_range(job), rng)

    def bare(rng: Rng) -> Records:
        return planted(rng, "simulate.absent=1")

    return {
        "noise": Null(lambda rng: planted(rng, "simulate.planted=0"), any_claim),
        "no precursors": Null(bare, any_claim),
        "false distances": Null(lambda rng: spoiled.false_places(real(rng), rng, main), any_claim),
        "false distances, 8 events": Null(
            lambda rng: spoiled.false_places(planted(rng), rng, main), any_claim
        ),
        "false origin time": Null(
            lambda rng: spoiled.false_origin(real(rng), rng, (60, 300)), any_claim
        ),
        "30 km too deep": Null(lambda rng: spoiled.too_deep(real(rng)), _untrue),
        "foreshock": Null(
            lambda rng: spoiled.with_foreshock(real(rng), rng.uniform(*leads_s)), _untrue
        ),
        "foreshock, 8 events": Null(
            lambda rng: spoiled.with_foreshock(bare(rng), rng.uniform(*leads_s)), any_claim
        ),
    }


def _stack_nulls(job: str) -> dict[str, Null]:
    """There are no real PP stacks, so the noise controls of SS stacks stand in for them."""
    leads_s = {"ss-stacks": (80, 280), "pp-stacks": (60, 180)}[job]

    def stacks(rng: Rng, *, controls: bool = True) -> Records:
        rows = rng.permutation(331)[:60]
        return spoiled.stacks("ss-stacks", rows, rng if controls else None)

    def misplaced(rng: Rng) -> Records:
        return spoiled.false_places(stacks(rng, controls=False), rng, across_events=True)

    def mistimed(rng: Rng) -> Records:
        return spoiled.false_origin(stacks(rng, controls=job == "pp-stacks"), rng, (25, 60))

    nulls = {
        "no precursors": Null(stacks, any_claim),
        "false origin time": Null(mistimed, any_claim),
        "foreshock": Null(
            lambda rng: spoiled.with_foreshock(stacks(rng), rng.uniform(*leads_s)), any_claim
        ),
    }
    return nulls | ({"false places": Null(misplaced, _maps)} if job == "ss-stacks" else {})


def _onset_nulls() -> dict[str, Null]:
    """The markers of these records are random guesses, so no map of times from them is true."""

    def real(rng: Rng) -> Records:
        located = [
            record for record in spoiled.real_records("ncedc-onsets") if record.event.located
        ]
        return spoiled.some(located, rng)

    def noise(rng: Rng) -> Records:
        return spoiled.planted("onset", "ncedc-onsets", ["simulate.planted=0"], 8, 12, rng)

    def misplaced(rng: Rng) -> Records:
        return spoiled.false_places(real(rng), rng, across_events=True)

    return {
        "noise": Null(noise, _maps),
        "false distances": Null(misplaced, _maps),
        "false origin time": Null(
            lambda rng: spoiled.false_origin(real(rng), rng, (13, 20)), _maps
        ),
        "30 km too deep": Null(lambda rng: spoiled.too_deep(real(rng)), _maps),
        "foreshock": Null(lambda rng: spoiled.with_foreshock(real(rng), rng.uniform(2, 6)), _maps),
    }


def _velocities(summary: Summary) -> dict[str, float]:
    return {
        f"{row['wave']} at {row['period_s']} s": row["accepted_median_km_s"]
        for row in summary.values.get("group_velocities", [])
        if np.isfinite(row["accepted_median_km_s"])
    }


@cache
def _true_velocities() -> dict[str, float]:
    job = harness.job("surface-qc")
    return _velocities(Scan(job, _in_range("surface-qc")).summarise(job))


def _wrong_velocities(summary: Summary) -> list[str]:
    return [
        f"{name}: {speed:.2f} km/s"
        for name, speed in _velocities(summary).items()
        if not abs(speed - _true_velocities().get(name, np.nan)) <= _SAME_KM_S
    ]


def _surface_nulls() -> dict[str, Null]:
    def real(rng: Rng) -> Records:
        return spoiled.some(_in_range("surface-qc"), rng)

    def noise(rng: Rng) -> Records:
        return spoiled.planted("surface-qc", _EVENT, ["simulate.planted=0"], 4, 10, rng)

    spoilers: dict[str, Callable[[Rng], Records]] = {
        "false distances": lambda rng: spoiled.false_places(real(rng), rng),
        "false origin time": lambda rng: spoiled.false_origin(real(rng), rng, (60, 300)),
        "30 km too deep": lambda rng: spoiled.too_deep(real(rng)),
        "foreshock": lambda rng: spoiled.with_foreshock(real(rng), rng.uniform(80, 280)),
    }
    nulls = {name: Null(records, _wrong_velocities) for name, records in spoilers.items()}
    return {"noise": Null(noise, lambda summary: list(_velocities(summary))), **nulls}


NULLS = {
    **{job: _precursor_nulls(job) for job in ("ss", "pp")},
    **{job: _stack_nulls(job) for job in ("ss-stacks", "pp-stacks")},
    "onset": _onset_nulls(),
    "surface-qc": _surface_nulls(),
}


def false_claims(job: str, null: str, seed: int) -> dict[str, list[str]]:
    """Return what one run claims falsely under each of the `RULES`."""
    case = NULLS[job][null]
    # The default caps would hold too few of these records, and so could claim nothing.
    keys = ["stacks.radii_deg=[45, 90]"] if job in ("ss", "pp") else []
    scan = Scan(harness.job(job, *keys), case.records(np.random.default_rng(seed)))
    claims: dict[object, list[str]] = {}
    found = {}
    for name, rule in RULES.items():
        task = harness.job(job, *keys, *rule)
        results = scan.judge(task).results
        if (evidence := _evidence(results)) not in claims:
            claims[evidence] = case.false(scan.summarise(task, results))
        found[name] = claims[evidence]
    return found


def _evidence(results: GatherResults) -> object:
    """Return all that a claim can rest on. Rules that agree in it need only one summary."""
    picks = results.trusted(results.picks)
    faint = results.records.loc[binning.faint(results.records, Gather()), "record_id"]
    picks = picks[~(picks["phase"].isin(["SS", "PP"]) & picks["record_id"].isin(faint))]
    if not picks["phase"].str.contains("410|660").any():  # unnamed picks alone claim nothing
        picks = picks[~picks["phase"].isin(["SdS", "PdP"])]
    return frozenset(
        zip(picks["record_id"], picks["phase"], picks["offset_s"], strict=True)
    ), frozenset(results.beats_decoys.items())


def main(names: Sequence[str], seeds: range, processes: int) -> None:
    rows = [(job, null) for job, nulls in NULLS.items() for null in nulls]
    rows = [row for row in rows if not names or {row[0], "/".join(row)} & set(names)]
    print(
        f"Runs with a false claim, of {len(seeds)}:\n{'':<40}" + "".join(f"{r:>9}" for r in RULES)
    )
    for job, null in rows:
        NULLS[job][null].records(np.random.default_rng(0))  # the workers inherit what this reads
        with multiprocessing.get_context("fork").Pool(processes) as pool:
            runs = pool.map(partial(false_claims, job, null), seeds, chunksize=1)
        counts = (sum(bool(run[rule]) for run in runs) for rule in RULES)
        print(f"{job:<12}{null:<28}" + "".join(f"{count:>9}" for count in counts), flush=True)
        for seed, run in zip(seeds, runs, strict=True):
            if claims := list(dict.fromkeys(claim for found in run.values() for claim in found)):
                print(f"    seed {seed}: {'; '.join(claims[:4])}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", nargs=2, type=int, default=(SEEDS.start, SEEDS.stop))
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    loyalty.require()
    harness.one_core()
    with harness.RUN:
        main(arguments.names, range(*arguments.seeds), arguments.processes)
