"""The scan: the ranks prepare and pick, in turn, the units that have no result yet."""

from dataclasses import asdict

from seisbatch.core.columns import join_columns, shift_rows
from seisbatch.engine.job import Job
from seisbatch.engine.parallel import devices
from seisbatch.engine.parallel.progress import Progress, say
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.plan import Plan, Unit, make_plan, result_key
from seisbatch.engine.scanning.prepare import Prepared, prepared_in_turn, windows_of
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.shelf import Shelf, Tables, tidy
from seisbatch.methods.protocol import Detections


def scan(job: Job, world: World) -> Plan:
    """The caller holds the lock on `job.out`."""
    device = devices.claim(job.settings.compute, world)
    model = world.together(lambda: job.model)
    plan = make_plan(job, world)
    store = work.Work(job.out, job.cache)
    keys = {unit: result_key(job, unit) for unit in plan.units}
    world.first(lambda: _begin(job, plan, keys))
    parts, windows = Shelf(store.parts, world), windows_of(job, world)
    # The dearest first, so that the ranks end together.
    pending = sorted(
        (unit for unit in plan.units if keys[unit] not in parts), key=lambda own: -own.cost
    )
    reused = len(plan.units) - len(pending)
    say(
        world,
        f"scan: {len(pending):,} units to compute, {reused:,} reused; "
        f"ranks: {world.size} ({device.type})",
    )

    detector = world.together(
        lambda: job.method.detector(model, device) if pending[world.rank :] else None
    )
    batcher = Batcher(detector, job.settings.compute.batch_size) if detector else None
    progress = Progress(
        world,
        "scan",
        sum(unit.count for unit in pending),
        report=lambda rate: store.write_state("rate", {"records_per_s": rate}),
    )
    computed, prepared_anew, retries = 0, 0, []
    with parts.writing(), windows.writing(), world.tickets(pending) as mine:
        fetched = prepared_in_turn(job, windows, mine, device)
        for unit, prepared in progress.over(fetched, lambda pair: pair[0].count):
            assert batcher is not None
            key = keys[unit] + work.RETRY * prepared.unreadable
            parts.put(key, detect_part(batcher, prepared))
            computed, prepared_anew = computed + 1, prepared_anew + (not prepared.reused)
            retries += [key] * prepared.unreadable

    tallies = world.allgather((computed, prepared_anew, retries))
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
    tidy(store.parts, {*keys.values(), *(key for tally in tallies for key in tally[2])}, world)
    if not job.cache:  # others may be reading a shared one
        tidy(
            store.windows,
            {unit.windows_key + end for unit in plan.units for end in ("", work.DECOYS)},
            world,
        )
    world.first(lambda: store.write_state("scan", {"counts": counts, **ran}))
    return plan


def _begin(job: Job, plan: Plan, keys: dict[Unit, str]) -> None:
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
        "stamps": plan.stamps,
    }
    store.write_state("plan", state)


def detect_part(batcher: Batcher[Detections], prepared: Prepared) -> Tables:
    """The `row` of a decoy's pick counts through the unit's windows, and on through its decoys."""
    found, false = detect(batcher, prepared.windows), detect(batcher, prepared.decoys)
    return {
        "windows": prepared.windows.table | found.records,
        "rejected": prepared.rejected,
        "picks": found.picks,
        "decoys": prepared.decoys.table | false.records,
        "decoy_picks": join_columns([found.decoys, shift_rows(false.picks, len(prepared.windows))]),
    }
