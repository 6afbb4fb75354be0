"""The scan: the ranks prepare and pick, in turn, the units that have no result yet."""

from collections.abc import Iterator
from dataclasses import asdict

from seisbatch.core.columns import join_columns, shift_rows
from seisbatch.engine.job import Job
from seisbatch.engine.parallel import devices
from seisbatch.engine.parallel.progress import log_info
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.batches import Batcher, detect
from seisbatch.engine.scanning.plan import Plan, Unit, make_plan, result_key
from seisbatch.engine.scanning.prepare import Prepared, prepared_in_turn, windows_of
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.cache import ResultCache, Tables, compact
from seisbatch.engine.workspace.compute import CachedTask, compute_missing
from seisbatch.methods.protocol import Detections


def scan(job: Job, world: World) -> Plan:
    """The caller holds the lock on `job.out`."""
    device = devices.set_up_device(job.settings.compute, world)
    model = world.on_all(lambda: job.model)
    plan = make_plan(job, world)
    store = work.Workspace(job.out, job.cache)
    keys = {unit: result_key(job, unit) for unit in plan.units}
    world.on_root(lambda: _begin(job, plan, keys))
    parts, windows = ResultCache(store.parts, world), windows_of(job, world)
    tasks = [CachedTask(keys[unit], unit, unit.count, unit.cost) for unit in plan.units]
    pending = sum(task.key not in parts for task in tasks)
    reused = len(tasks) - pending
    log_info(
        world,
        f"scan: {pending:,} units to compute, {reused:,} reused; "
        f"ranks: {world.size} ({device.type})",
    )
    # A rank that will get no unit need not load the network.
    detector = world.on_all(
        lambda: job.method.detector(model, device) if pending > world.rank else None
    )
    prepared_anew = 0

    def pick(queue: Iterator[CachedTask[Unit]]) -> Iterator[tuple[CachedTask[Unit], Tables]]:
        nonlocal prepared_anew
        if detector is None:
            return
        batcher = Batcher(detector, job.settings.compute.batch_size)
        units = (task.item for task in queue)
        for unit, prepared in prepared_in_turn(job, windows, units, device):
            if not prepared.reused:
                prepared_anew += 1
            key = keys[unit] + work.RETRY if prepared.unreadable else keys[unit]
            yield CachedTask(key, unit, unit.count), detect_part(batcher, prepared)

    def save_rate(records_per_s: float) -> None:
        store.write_state("rate", {"records_per_s": records_per_s})

    with windows.writing():
        units_by_rank = compute_missing(parts, tasks, pick, world, stage="scan", report=save_rate)
    if not job.cache:  # others may be reading a shared one
        wanted = {unit.windows_key + end for unit in plan.units for end in ("", work.DECOYS)}
        compact(store.windows, wanted, world)
    state = {
        "counts": {
            "units_computed": pending,
            "units_reused": reused,
            "units_prepared": sum(world.allgather(prepared_anew)),
        },
        "ranks": world.size,
        "nodes": world.nodes,
        "device": device.type,
        "units_by_rank": units_by_rank,
    }
    world.on_root(lambda: store.write_state("scan", state))
    return plan


def _begin(job: Job, plan: Plan, keys: dict[Unit, str]) -> None:
    """Leave the plan where `status` and a later gather find it."""
    store = work.Workspace(job.out)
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
