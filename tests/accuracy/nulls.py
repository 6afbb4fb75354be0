"""Null tests: does a job give a trend, map, median or reflector that is known to be false?"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from seisbatch.earth import paths
from seisbatch.methods.protocol import GatherResults, Summary
from seisbatch.methods.ss.imaging import binning
from seisbatch.methods.ss.settings import Gather
from tests import harness
from tests.accuracy import core_phases, spoiled
from tests.accuracy.in_memory import Scan
from tests.accuracy.moho_scenes import CRUSTS, MOHOS_KM, Survey
from tests.accuracy.spoiled import Records

Rng = np.random.Generator
#: The keys of each rule of acceptance: the default, and three limits of the q-value.
RULES: dict[str, tuple[str, ...]] = {
    "default": (),
    **{f"q={limit}": (f"gather.max_q_value={limit}",) for limit in (0.05, 0.1, 0.2)},
}

_EVENT = "loyalty-2017"
#: Where the uncorrected 410 and 660 lie below that event's bounce points, by all that is published.
_TRUE_KM = {"410": (390, 425), "660": (615, 675)}
_PLANTED = ("simulate.planted=1", "simulate.snr=[5, 100]", "simulate.reflectors=[]")
#: A median group velocity is false if it is further than this from that of the unspoiled records.
_SAME_KM_S = 0.2


@dataclass(frozen=True)
class Null:
    """A null test. `records` makes its input, and `false_claims` lists what is false in a run."""

    records: Callable[[Rng], Records]
    false_claims: Callable[[Summary], list[str]]


def _maps(summary: Summary) -> list[str]:
    plots = (plot for section in summary.sections for plot in section.plots)
    return [plot.name for plot in plots if plot.name.startswith("map")]


def _trends(summary: Summary) -> list[str]:
    return [f"{phase} trend" for phase, trend in summary.values["trends"].items() if trend["count"]]


def _reflectors(summary: Summary) -> pd.DataFrame:
    empty = pd.DataFrame(columns=["stack", "phase", "depth_km", "depth_error_km"])
    return summary.tables.get("reflectors", empty)


def _describe(reflectors: pd.DataFrame) -> list[str]:
    return [
        f"{row.phase} at {row.depth_km:.0f} km in {row.stack}" for row in reflectors.itertuples()
    ]


def any_claim(summary: Summary) -> list[str]:
    """List every trend, map, median depth and reflector. Where nothing is, all are false."""
    stacks = pd.DataFrame(summary.values.get("stacks", []))
    depths = stacks.reindex(columns=["depth_410_km", "depth_660_km"]).dropna(axis=1, how="all")
    return [*_trends(summary), *_maps(summary), *depths, *_describe(_reflectors(summary))]


def _wrong_depths(summary: Summary) -> list[str]:
    """List a real event's reflectors that are over twice their error from its true 410 or 660."""
    wrong_rows = []
    for row in _reflectors(summary).itertuples():
        top, bottom = _TRUE_KM.get(row.phase[1:4], (np.nan, np.nan))
        if not top - 2 * row.depth_error_km <= row.depth_km <= bottom + 2 * row.depth_error_km:
            wrong_rows.append(row.Index)
    return _describe(_reflectors(summary).loc[wrong_rows])


@cache
def _in_range(job: str) -> Records:
    """Return the real event's records that lie at the job's distances."""
    low, high = {"ss": (100, 180), "pp": (80, 140), "scs": (20, 70), "surface-qc": (10, 86)}[job]
    records = spoiled.real_records(_EVENT)
    return [record for record in records if low < paths.path_of(record).distance_deg < high]


def _precursor_nulls(job: str) -> dict[str, Null]:
    """Return the nulls of `ss` or `pp`: on a real event, or eight planted in its noise and coda."""
    phase = job.upper()
    leads_s = {"ss": (80, 280), "pp": (60, 180)}[job]

    def planted(rng: Rng, *keys: str) -> Records:
        return spoiled.planted(job, _EVENT, (*_PLANTED, *keys), 8, 15, rng)

    def real(rng: Rng) -> Records:
        return spoiled.random_subset(_in_range(job), rng)

    def no_precursors(rng: Rng) -> Records:
        return planted(rng, "simulate.absent=1")

    return {
        "noise": Null(lambda rng: planted(rng, "simulate.planted=0"), any_claim),
        "no precursors": Null(no_precursors, any_claim),
        "false distances": Null(lambda rng: spoiled.false_places(real(rng), rng, phase), any_claim),
        "false distances, 8 events": Null(
            lambda rng: spoiled.false_places(planted(rng), rng, phase), any_claim
        ),
        "false origin time": Null(
            lambda rng: spoiled.false_origin(real(rng), rng, (60, 300)), any_claim
        ),
        "30 km too deep": Null(lambda rng: spoiled.too_deep(real(rng)), _wrong_depths),
        "foreshock": Null(
            lambda rng: spoiled.with_foreshock(real(rng), rng.uniform(*leads_s)), _wrong_depths
        ),
        "foreshock, 8 events": Null(
            lambda rng: spoiled.with_foreshock(no_precursors(rng), rng.uniform(*leads_s)), any_claim
        ),
    }


def _stack_nulls(job: str) -> dict[str, Null]:
    """Return the nulls of ready-made stacks.

    There are no real PP stacks, so the noise controls of SS stacks stand in for them.
    """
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
    if job == "ss-stacks":
        nulls["false places"] = Null(misplaced, _maps)
    return nulls


def _onset_nulls() -> dict[str, Null]:
    """Return the nulls of `onset`. Its records' markers are random guesses, so no map is true."""

    def real(rng: Rng) -> Records:
        located = [
            record for record in spoiled.real_records("ncedc-onsets") if record.event.located
        ]
        return spoiled.random_subset(located, rng)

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
        return spoiled.random_subset(_in_range("surface-qc"), rng)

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


def _any_moho(summary: Summary) -> list[str]:
    cells = summary.tables["moho"].query("accepted")
    return [f"{row.moho_km:.0f} km from {row.records} records" for row in cells.itertuples()]


def _pmp_nulls(part: str = "test") -> dict[str, Null]:
    """Return the nulls of `pmp`: full waveforms in real noise and coda, and real records."""
    crust = harness.job("pmp").method.crust

    def survey(rng: Rng, **sizes: float) -> Records:
        kind, moho_km = rng.choice(list(CRUSTS[part])), int(rng.choice(MOHOS_KM[part]))
        return Survey(part, kind, moho_km, **sizes).records(rng)

    def no_moho(rng: Rng) -> Records:
        return survey(rng, pmp_size=0, pn_size=0)

    def real(rng: Rng) -> Records:
        return spoiled.nearer_or_farther(spoiled.real_records("socal-2022"), rng, crust)

    inputs: dict[str, Callable[[Rng], Records]] = {
        "no Moho": no_moho,
        "Pn without PmP": lambda rng: survey(rng, pmp_size=0),
        "aftershock": lambda rng: spoiled.with_aftershock(no_moho(rng), rng.uniform(0.7, 4)),
        "false distances": lambda rng: spoiled.nearer_or_farther(survey(rng), rng, crust),
        "false distances, real": real,
    }
    return {name: Null(records, _any_moho) for name, records in inputs.items()}


def _any_core_claim(summary: Summary) -> list[str]:
    """List every median of differential times, every map, and a depth of PdP."""
    claims = _maps(summary)
    for name in ("differential", "beam_differential"):
        residual_s = summary.values.get(name, {}).get("median_corrected_residual_s", np.nan)
        if np.isfinite(residual_s):
            claims.append(f"{name} of {residual_s:.1f} s")
    depth_km = summary.values.get("pdp", {}).get("median_depth_km", np.nan)
    return [*claims, f"PdP at {depth_km:.0f} km"] if np.isfinite(depth_km) else claims


def _core_nulls(job: str) -> dict[str, Null]:
    """Return the nulls of a core phase, on records in which it does not show or is taken out."""

    def real(rng: Rng) -> Records:
        if job == "scs":  # only this event has horizontals
            return spoiled.random_subset(_in_range(job), rng)
        return core_phases.some_groups(job, rng)

    def absent(rng: Rng) -> Records:
        return core_phases.without(job, real(rng))

    def crossed(rng: Rng) -> Records:
        return core_phases.some_groups(job, rng, among_depth_phases=True)

    def aftershock(rng: Rng) -> Records:
        records = absent(rng)
        lag_s = core_phases.after_first_s(job, records[rng.integers(len(records))])
        return spoiled.with_aftershock(records, lag_s)

    reference = "S" if job == "scs" else "P"
    inputs: dict[str, Callable[[Rng], Records]] = {
        "no core phase": absent,
        "false distances": lambda rng: spoiled.false_places(absent(rng), rng, reference),
        "false origin time": lambda rng: spoiled.false_origin(real(rng), rng, (25, 100)),
        "30 km too deep": lambda rng: spoiled.too_deep(crossed(rng)),
        "30 km too shallow": lambda rng: spoiled.too_deep(crossed(rng), -30),
        "foreshock": lambda rng: spoiled.with_foreshock(absent(rng), rng.uniform(5, 40)),
        "aftershock": aftershock,
    }
    if job != "pcp":
        inputs = {
            name: inputs[name] for name in ("no core phase", "false origin time", "aftershock")
        }
    return {name: Null(records, _any_core_claim) for name, records in inputs.items()}


#: The null tests, by job and name.
NULLS = {
    **{job: _precursor_nulls(job) for job in ("ss", "pp")},
    **{job: _stack_nulls(job) for job in ("ss-stacks", "pp-stacks")},
    "onset": _onset_nulls(),
    **{job: _core_nulls(job) for job in ("pcp", "pkikp", "scp", "scs")},
    "pmp": _pmp_nulls(),
    "surface-qc": _surface_nulls(),
}


def false_claims(job_name: str, null_name: str, seed: int) -> dict[str, list[str]]:
    """Return what one run of a null test claims falsely under each of the `RULES`."""
    null = NULLS[job_name][null_name]
    # The default caps would hold too few of these records, and so could claim nothing.
    keys = ["stacks.radii_deg=[45, 90]"] if job_name in ("ss", "pp") else []
    scan = Scan(harness.job(job_name, *keys), null.records(np.random.default_rng(seed)))
    claims_by_evidence: dict[object, list[str]] = {}
    claims_by_rule = {}
    for rule, rule_keys in RULES.items():
        job = harness.job(job_name, *keys, *rule_keys)
        results = scan.judge(job).results
        evidence = "no pick" if job_name == "pmp" else _evidence(results)  # it stacks all records
        if evidence not in claims_by_evidence:
            claims_by_evidence[evidence] = null.false_claims(scan.summarise(job, results))
        claims_by_rule[rule] = claims_by_evidence[evidence]
    return claims_by_rule


def _evidence(results: GatherResults) -> object:
    """Return all that a claim can rest on. Rules that agree in it need only one summary."""
    picks = results.trusted(results.picks)
    faint = results.records.loc[binning.faint(results.records, Gather()), "record_id"]
    picks = picks[~(picks["phase"].isin(["SS", "PP"]) & picks["record_id"].isin(faint))]
    if not picks["phase"].str.contains("410|660").any():  # unnamed picks alone claim nothing
        picks = picks[~picks["phase"].isin(["SdS", "PdP"])]
    trusted = frozenset(zip(picks["record_id"], picks["phase"], picks["offset_s"], strict=True))
    beams = results.groups["beams"]["accepted"].tolist() if results.groups else []
    return trusted, frozenset(results.beats_decoys.items()), *beams
