"""The scan: the ranks prepare and pick, in turn, the units that have no result yet."""

from collections.abc import Iterator
from dataclasses import asdict

from seisbatch.engine.job import Job
from seisbatch.engine.parallel import devices
from seisbatch.engine.parallel.progress import log_info
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning import feed
from seisbatch.engine.scanning.batches import Batcher
from seisbatch.engine.scanning.plan import Plan, Unit, make_plan, result_key
from seisbatch.engine.scanning.prepare import Prepared, windows_of
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.cache import ResultCache, Tables, compact
from seisbatch.engine.workspace.compute import CachedTask, compute_missing
from seisbatch.methods.protocol import Detections


def scan(job: Job, world: World) -> Plan:
    """Prepare and pick the units that have no result yet, and return the plan of all units.

    All ranks call it together, and the caller holds the lock on `job.out`.
    """
    device = devices.set_up_device(job.settings.compute, world)
    model = world.on_all(lambda: job.model)
    plan = make_plan(job, world)
    workspace = work.Workspace(job.out, job.cache)
    keys = {unit: result_key(job, unit) for unit in plan.units}
    world.on_root(lambda: _begin(job, plan, keys))
    parts = ResultCache(workspace.parts, world)
    windows = windows_of(job, world)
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
        compute = job.settings.compute
        batcher = Batcher(detector, compute.batch_size_on(device.type))
        units = (task.item for task in queue)
        if compute.joins_units_on(device.type):
            share = sum(task.records for task in tasks if task.key not in parts) / world.size
            batches = feed.prepared_in_batches(job, windows, units, device, share / 2)
        else:
            in_turn = feed.prepared_in_turn(job, windows, units, device)
            batches = (([unit], [prepared]) for unit, prepared in in_turn)
        for batch, prepared_units in batches:
            results = feed.detect_parts(batcher, prepared_units)
            for unit, prepared, tables in zip(batch, prepared_units, results, strict=True):
                if not prepared.reused:
                    prepared_anew += 1
                key = keys[unit] + work.RETRY if prepared.unreadable else keys[unit]
                yield CachedTask(key, unit, unit.count), tables

    def save_rate(records_per_s: float) -> None:
        workspace.write_state("rate", {"records_per_s": records_per_s})

    with windows.writing():
        units_by_rank = compute_missing(parts, tasks, pick, world, stage="scan", report=save_rate)
    if not job.cache:  # other jobs may be reading a shared cache
        wanted = {unit.windows_key + suffix for unit in plan.units for suffix in ("", work.DECOYS)}
        compact(workspace.windows, wanted, world)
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
    world.on_root(lambda: workspace.write_state("scan", state))
    return plan


def _begin(job: Job, plan: Plan, keys: dict[Unit, str]) -> None:
    """Leave the plan where `status` and a later gather find it."""
    workspace = work.Workspace(job.out)
    workspace.sweep()
    state = {
        "job": job.name,
        "method_version": job.method.version,
        "archive": str(job.require_archive().resolve()),
        "model": str(job.located_model.resolve()) if job.located_model else None,
        "cache": str(job.cache.resolve()) if job.cache else None,
        "units": [{**asdict(unit), "key": key} for unit, key in keys.items()],
        "unusable": plan.unusable,
        "stamps": plan.stamps,
    }
    workspace.write_state("plan", state)


def detect_part(batcher: Batcher[Detections], prepared: Prepared) -> Tables:
    """Run the detector on one unit's windows and decoys, and return the tables of its result."""
    return feed.detect_parts(batcher, [prepared])[0]
