"""Running the command line, and making input files with ObsPy."""

import io
import json
import shutil
import signal
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import obspy
import pandas as pd
from obspy.core import event as qml
from obspy.core import inventory as inv
from obspy.io.sac import SACTrace
from obspy.taup import TauPyModel, taup_create

from seisbatch.archive import read

ORIGIN = obspy.UTCDateTime("2020-03-14T23:30:00")
EVENT = {"evla": 10.0, "evlo": 20.0, "evdp": 15.0, "mag": 6.5}
SENSOR = {
    "zeros": [0j, 0j],
    "poles": [-0.037 + 0.037j, -0.037 - 0.037j, -250 + 0j],
    "stage_gain": 1e9,
}


def _words(arguments, keys):
    return [*map(str, arguments), *(word for key in keys for word in ("--set", key))]


def call(*arguments, keys=(), status=0):
    """Run a command in this process, check its exit status, and return all that it printed.

    Each of the `keys` is an assignment for `--set`.
    """
    from seisbatch.cli.main import main

    output = io.StringIO()
    exit_status = 0
    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR2)}
    argv = ["seisbatch", *_words(arguments, keys)]
    with mock.patch("sys.argv", argv), redirect_stdout(output), redirect_stderr(output):
        try:
            main()
        except SystemExit as end:
            exit_status = end.code or 0
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
    assert exit_status == status and "Traceback" not in output.getvalue(), output.getvalue()
    return output.getvalue()


def start(*arguments, keys=(), **options):
    """Start a command in a new process, and return that. The `options` go to `Popen`."""
    command = [sys.executable, "-m", "seisbatch", *_words(arguments, keys)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def spawn(*arguments, keys=(), status=0, **options):
    """Run a command as `call` does, but in a new process. That is slow, so use it only for MPI."""
    process = start(*arguments, keys=keys, **options)
    output = process.communicate(timeout=400)[0]
    assert process.returncode == status, output
    return output


def table(path):
    """Read a CSV file. Only an empty cell is missing, so the network NA keeps its name."""
    return pd.read_csv(path, keep_default_na=False, na_values=[""])


def summary(out, name="summary"):
    return json.loads((out / f"{name}.json").read_text())


def stored(archive):
    """Return all records of an archive."""
    return [record for path in read.list_files(archive) for record in read.read_records(path)[0]]


def onset_samples(seed=0, onset_s=31.5, seconds=60, rate=100):
    """Return white noise with a decaying burst from `onset_s`. The `rate` is in Hz."""
    rng, time = np.random.default_rng(seed), np.arange(seconds * rate) / rate
    burst = 40 * (time >= onset_s) * np.exp(-(time - onset_s).clip(0) / 2)
    return ((1 + burst) * rng.normal(size=len(time))).astype("f4")


def write_sac(path, samples=None, *, origin=ORIGIN, byteorder="little", **header):
    """Write a vertical record with marker t0 at 30 s. A header value of None is left unset."""
    path.parent.mkdir(parents=True, exist_ok=True)
    values = {
        "knetwk": "NA",
        "kstnm": "ONE",
        "khole": "00",
        "kcmpnm": "HHZ",
        "delta": 0.01,
        "b": 0,
        "o": 0,
        "t0": 30,
        "stla": 11.0,
        "stlo": 20.0,
        "iztype": "ib",
        **EVENT,
        **header,
    }
    sac = SACTrace(
        data=onset_samples() if samples is None else np.asarray(samples, "f4"),
        nzyear=origin.year,
        nzjday=origin.julday,
        nzhour=origin.hour,
        nzmin=origin.minute,
        nzsec=origin.second,
        nzmsec=0,
        **{name: value for name, value in values.items() if value is not None},
    )
    sac.write(str(path), byteorder=byteorder)
    return path


def write_event(folder, number, stations=4):
    """Write a SAC file for each station, of an event that comes `number` days after `ORIGIN`."""
    for station in range(stations):
        write_sac(
            folder / f"e{number}.S{station}.sac",
            onset_samples(100 * number + station),
            origin=ORIGIN + 86400 * number,
            kstnm=f"S{station}",
        )


def make_inventory(
    channels=(("BHZ", 0, -90),), rate=20.0, place=(-20.0, 140.0), epochs=((2000, None, 1),)
):
    """Return an inventory of the station NA.ONE.

    The `channels` are (code, azimuth, dip), and the `epochs` are (first year, last year, gain).
    """
    channel_epochs = []
    for code, azimuth, dip in channels:
        for first, last, gain in epochs:
            sensor = SENSOR | {"stage_gain": SENSOR["stage_gain"] * gain}
            channel_epochs.append(
                inv.Channel(
                    code,
                    "00",
                    *place,
                    0,
                    0,
                    azimuth=azimuth,
                    dip=dip,
                    sample_rate=rate,
                    start_date=obspy.UTCDateTime(first, 1, 1),
                    end_date=last and obspy.UTCDateTime(last, 1, 1),
                    response=inv.Response.from_paz(
                        **sensor, output_units="COUNTS", normalization_factor=250.08
                    ),
                )
            )
    station = inv.Station("ONE", *place, 0, channels=channel_epochs)
    return inv.Inventory([inv.Network("NA", [station])])


def make_event(time=ORIGIN):
    origin = qml.Origin(time=time, latitude=10.0, longitude=20.0, depth=15000)
    return qml.Event(origins=[origin], magnitudes=[qml.Magnitude(mag=6.5)])


def make_trace(samples, channel="BHZ", start=ORIGIN, rate=20.0):
    codes = {"network": "NA", "station": "ONE", "location": "00", "channel": channel}
    return obspy.Trace(samples, {**codes, "starttime": start, "sampling_rate": rate})


def install_plugin(site, name, source):
    """Put a method's module or package into `site`, as pip would, and return its job file."""
    dist_info = site / f"{name}-1.dist-info"
    dist_info.mkdir(parents=True, exist_ok=True)
    (dist_info / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
    (dist_info / "entry_points.txt").write_text(f"[seisbatch.methods]\n{name} = {name}\n")
    if isinstance(source, str):
        (site / f"{name}.py").write_text(source)
    else:
        shutil.copytree(source, site / name)
    job = site / f"{name}.yaml"
    job.write_text(f"method: {name}\n")
    return job


@cache
def prem_with_reflector():
    """Return TauP's PREM with a slight jump at 2,741 km, so that it can trace `Pv2741P`."""
    text = (Path(obspy.__file__).parent / "taup" / "data" / "prem.nd").read_text()
    (line,) = (line for line in text.splitlines() if line.startswith(" 2741.00"))
    with TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        path = Path(folder, "jump.nd")
        path.write_text(text.replace(line, f"{line}\n{line.replace('13.680', '13.682')}"))
        taup_create.build_taup_model(path, folder)
        return TauPyModel(str(path.with_suffix(".npz")))
