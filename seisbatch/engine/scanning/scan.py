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
        batcher = Batcher(detector, job.settings.compute.batch_size)
        units = (task.item for task in queue)
        for unit, prepared in prepared_in_turn(job, windows, units, device):
            if not prepared.reused:
                prepared_anew += 1
            key = keys[unit] + work.RETRY if prepared.unreadable else keys[unit]
            yield CachedTask(key, unit, unit.count), detect_part(batcher, prepared)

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
        "model": str(job.model_path.resolve()) if job.model_path else None,
        "cache": str(job.cache.resolve()) if job.cache else None,
        "units": [{**asdict(unit), "key": key} for unit, key in keys.items()],
        "unusable": plan.unusable,
        "stamps": plan.stamps,
    }
    workspace.write_state("plan", state)


def detect_part(batcher: Batcher[Detections], prepared: Prepared) -> Tables:
    """Run the detector on a unit's windows and decoys, and return the tables of its result.

    In `decoy_picks`, `row` counts through the unit's windows, and then on through its decoys.
    """
    in_targets = detect(batcher, prepared.windows)
    in_decoys = detect(batcher, prepared.decoys)
    decoy_picks = [in_targets.decoys, shift_rows(in_decoys.picks, len(prepared.windows))]
    return {
        "windows": prepared.windows.table | in_targets.records,
        "rejected": prepared.rejected,
        "picks": in_targets.picks,
        "decoys": prepared.decoys.table | in_decoys.records,
        "decoy_picks": join_columns(decoy_picks),
    }
