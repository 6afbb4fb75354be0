"""The shell of a schedule against Python's time zones, and against an sbatch that refuses."""

import os
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from seisbatch.storage.files import bundled
from tests.helpers import call

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="SLURM's nodes have a newer bash")

CHANGES = {
    "America/New_York": ("2027-03-14", "2027-11-07"),
    "Europe/Berlin": ("2027-03-28", "2027-10-31"),
    "Australia/Lord_Howe": ("2027-04-04", "2027-10-03"),  # by half an hour
}


def shell(script, *arguments, **options):
    source = f'. "{bundled("slurm")}/tick-functions.sh"; {script}'
    command = ["bash", "-c", source, "bash", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


def first_moment(day, at, zone):
    """Return the Unix time at which the clock first shows `at` or later on that day."""
    moment = datetime.fromisoformat(day).replace(tzinfo=zone).astimezone(UTC)
    wanted = f"{day} {at}"
    while f"{moment.astimezone(zone):%F %R}" < wanted:
        moment += timedelta(minutes=1)
    return int(moment.timestamp())


@pytest.mark.parametrize("zone", CHANGES)
@pytest.mark.parametrize("at", ["01:45", "02:00", "02:30"])
def test_one_run_a_day_across_both_clock_changes(zone, at):
    for change in CHANGES[zone]:
        days = [f"{datetime.fromisoformat(change) + timedelta(n):%F}" for n in (-1, 0, 1)]
        expected = [first_moment(day, at, ZoneInfo(zone)) for day in days]
        script = 't=$2; for _ in 1 2 3; do t=$(next_time day "$1" "$t"); echo "$t"; done'
        output = shell(script, at, expected[0] - 3600, env=os.environ | {"TZ": zone}).stdout
        assert list(map(int, output.split())) == expected


@pytest.mark.parametrize(
    ("period", "expected"),
    [("hour", "2027-01-27 13:09"), ("week", "2027-01-31 08:09"), ("month", "2027-02-01 08:09")],
)
def test_the_other_periods(period, expected):
    now = int(datetime(2027, 1, 27, 12, 30, tzinfo=UTC).timestamp())
    output = shell('next_time "$@"', period, "08:09", now, env=os.environ | {"TZ": "UTC"}).stdout
    assert f"{datetime.fromtimestamp(int(output), UTC):%F %R}" == expected


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["scan began 7", "scan ended 1"], "scan failed with exit status 1"),
        (["run submitted -", "gather refused -", "scan ended 0"], "gather was refused by sbatch"),
        (["gather began 8", "gather ended 0"], "gather finished"),
    ],
)
def test_status_says_how_the_last_run_ended(tmp_path, lines, expected):
    (tmp_path / "slurm").mkdir()
    for line in lines:
        shell("note $1", line, cwd=tmp_path / "slurm", check=True)
    assert f"Last run: {expected}, at {datetime.now():%Y}" in call("status", tmp_path)
