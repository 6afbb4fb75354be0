"""Small finished jobs of each method, and a reviewer who works in a browser or writes tables."""

import json
import re
import shutil
from dataclasses import dataclass

import pandas as pd
import pytest

from tests.helpers import call, table

#: For each job: how many records are simulated, the keys of that, and the keys of its runs.
JOBS = {
    "ss": (300, ["simulate.snr=[15, 200]"], ["stacks.radii_deg=[45]"]),
    "pcp": (96, ["simulate.phases=[PcP]"], ["arrays.radius_deg=null"]),
    "pmp": (400, [], ["cells.radii_km=[60]", "gather.accept_by=threshold"]),
    "surface-qc": (40, ["simulate.records_per_event=4", "simulate.distance_deg=[10, 60]"], []),
}


@dataclass
class Finished:
    """A job that has run into `out`."""

    job: str
    archive: object
    out: object
    keys: list

    def run(self, *keys, command="run"):
        paths = "--archive", self.archive, "--out", self.out
        return call(command, self.job, *paths, keys=[*self.keys, *keys])

    def review(self, *options, status=0):
        return call("review", self.out, *options, status=status)

    def apply(self, rows, status=0):
        """Store verdicts that are given as dicts, or as the text of a table."""
        path = self.out.with_name("table.csv")
        path.write_text(rows if isinstance(rows, str) else pd.DataFrame(rows).to_csv(index=False))
        return self.review("--apply", path, status=status)

    @property
    def picks(self):
        return table(self.out / "picks.csv").drop_duplicates(["record_id", "phase"])

    def pick(self, record_id, phase):
        return self.picks.set_index(["record_id", "phase"]).loc[record_id, phase]


@pytest.fixture(scope="session")
def finished_once(simulated, tmp_path_factory):
    jobs = {}

    def finish(job):
        if job not in jobs:
            count, simulation_keys, keys = JOBS[job]
            archive = simulated(job, count, *simulation_keys)
            jobs[job] = Finished(job, archive, tmp_path_factory.mktemp("finished"), keys)
            jobs[job].run()
        return jobs[job]

    return finish


@pytest.fixture
def finished(finished_once, tmp_path):
    """Return a function that gives a copy of a finished job, which a test may change."""

    def copy(job):
        first = finished_once(job)
        return Finished(job, first.archive, shutil.copytree(first.out, tmp_path / job), first.keys)

    return copy


def embedded(path, name="data"):
    """Return the JSON that a page holds under this name."""
    (text,) = re.findall(
        f'<script type="application/json" id="{name}">(.*)</script>', path.read_text()
    )
    return json.loads(text)


def saved(page, path):
    """Press S, and return the path of the table that the page gives."""
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(path)
    return path


def later(time, seconds):
    return (pd.Timestamp(time) + pd.Timedelta(seconds=seconds)).isoformat()
