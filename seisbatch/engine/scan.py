"""The scan: every rank prepares and picks its share of the units that have no result yet."""

from dataclasses import asdict
from functools import partial

from seisbatch.columns import join_columns, shift_rows
from seisbatch.engine import devices, work
from seisbatch.engine.batches import Batcher, detect
from seisbatch.engine.job import Job
from seisbatch.engine.plan import Plan, Unit, make_plan, own_units, result_key
from seisbatch.engine.prepare import Prepared, ahead, prepare_unit
from seisbatch.engine.progress import Progress, say
from seisbatch.engine.ranks import World
from seisbatch.methods.protocol import Detections


def scan(job: Job, world: World) -> Plan:
    """The caller holds the lock on `job.out`."""
    device = devices.claim(job.settings.compute, world)
    model = world.together(lambda: job.model)
    plan = make_plan(job, world)
    store = work.Work(job.out, job.cache)
    keys = {unit: result_key(job, unit) for unit in plan.units}
    finished = world.first(lambda: _begin(job, plan, keys))
    pending = [unit for unit in plan.units if keys[unit] not in finished]
    reused = len(plan.units) - len(pending)
    say(
        world,
        f"scan: {len(pending):,} units to compute, {reused:,} reused; "
        f"ranks: {world.size} ({device.type})",
    )

    mine = own_units(pending, world)
    detector = world.together(lambda: job.method.detector(model, device) if mine else None)
    batcher = Batcher(detector, job.settings.compute.batch_size) if detector else None
    progress = Progress(
        world,
        "scan",
        sum(unit.count for unit in pending),
        report=lambda rate: store.write_state("rate", {"records_per_s": rate}),
    )
    prepared_anew, retries = 0, []
    fetched = ahead(partial(prepare_unit, job, decoys=True), mine)
    for unit, prepared in progress.over(fetched, lambda pair: pair[0].count):
        assert batcher is not None
        key = keys[unit] + work.RETRY * prepared.unreadable
        work.write_part(store.part(key), detect_part(batcher, prepared))
        prepared_anew += not prepared.reused
        retries += [key] * prepared.unreadable

    tallies = world.allgather((len(mine), prepared_anew, retries))
    counts = {
        "units_computed": len(pending),
        "units_reused": reused,
        "units_prepared": sum(tally[1] for tally in tallies),
    }
    ran = {
        "ranks": world.size,
        "nodes": world.nodes,
        "device": device.type,
        "units_by_rank": [tally[0] for tally in tallies],
    }

    def finish() -> None:
        current = {*keys.values(), *(key for tally in tallies for key in tally[2])}
        store.prune(current, {unit.windows_key for unit in plan.units})
        store.write_state("scan", {"counts": counts, **ran})

    world.first(finish)
    return plan


def _begin(job: Job, plan: Plan, keys: dict[Unit, str]) -> set[str]:
    """Leave the plan where `status` and a later gather find it."""
    store = work.Work(job.out)
    store.sweep()
    state = {
        "job": job.name,
        "method_version": job.method.version,
        "archive": str(job.require_archive().resolve()),
        "model": str(job.model_path.resolve()) if job.model_path else None,
        "cache": str(job.cache.resolve()) if job.cache else None,
        "units": [{**asdict(unit), "key": key} for unit, key in keys.items()],
        "unusable": plan.unusable,
    }
    store.write_state("plan", state)
    return store.finished()


def detect_part(batcher: Batcher[Detections], prepared: Prepared) -> work.Tables:
    """The `row` of a decoy's pick counts through the unit's windows, and on through its decoys."""
    found, false = detect(batcher, prepared.windows), detect(batcher, prepared.decoys)
    return {
        "windows": prepared.windows.table | found.records,
        "rejected": prepared.rejected,
        "picks": found.picks,
        "decoys": prepared.decoys.table | false.records,
        "decoy_picks": join_columns([found.decoys, shift_rows(false.picks, len(prepared.windows))]),
    }
