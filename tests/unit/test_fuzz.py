"""Mutated input either reads, or is refused in words, within caps on time and memory.

`make fuzz` runs many more mutations of the same samples.
"""

import gzip
import io
import os
import random
import tarfile
import time
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from seisbatch.archive.spool import spool
from seisbatch.errors import Rejected, SeisbatchError
from seisbatch.ingest import detect, survey
from seisbatch.ingest.options import Options
from seisbatch.ingest.readers import read_file
from seisbatch.storage import codec
from seisbatch.text.labels import read_labels
from tests.helpers import make_trace, write_sac

ROUNDS = int(os.environ.get("SEISBATCH_FUZZ_ROUNDS", 40))
MAX_S, MAX_BYTES = 10, 200e6
ODD = [
    b"",
    b"\0",
    b'"',
    b",",
    b"\n",
    b"-",
    b"1e999",
    b"nan",
    b"9" * 30,
    b"\xff\xff\xff\x7f",
    b"\xc3",
    b" " * 999,
]


def samples(folder):
    """Return the bytes of a small valid file of each kind."""
    sac = write_sac(folder / "sac", np.arange(99)).read_bytes()
    miniseed, zipped, tarred = io.BytesIO(), io.BytesIO(), io.BytesIO()
    make_trace(np.arange(900, dtype="i4") ** 2).write(miniseed, "MSEED", reclen=512)
    with zipfile.ZipFile(zipped, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("a/b.sac", sac)
    with tarfile.open(fileobj=tarred, mode="w") as tar:
        tar.add(folder / "sac", "sac")
    return {
        "events": b"Date;Time;Lat;Lon;Depth;Mag\n19.11.2017;15:09:03,5;-21,5;168;13;6\n"
        b"3 Nov 2017;1:00 PM;1;2;3;4\n",
        "stations": b"#Network|Station|Location|Channel|Latitude|Longitude|StartTime|EndTime\n"
        b"IU|A|00|BHZ|1|2|2000-01-01|\n",
        "labels": b"source_file,phase,time,grade,scale\na,P,11/19/2017 15:09:03,B,5\nb,S,,poor,\n",
        "polezero": b"* STATION : A\n* CHANNEL : BHZ\n* START : 2019.001.00\n* SAMPLE RATE : 20\n"
        b"ZEROS 2\n0 0\nPOLES 1\n-1 0\nCONSTANT 5\n",
        "sac": sac,
        "miniseed": miniseed.getvalue(),
        "gzip": gzip.compress(sac, mtime=0),
        "zip": zipped.getvalue(),
        "tar": tarred.getvalue()[:3072],
    }


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at = rng.randrange(min(len(content), 700) + 1)
        kind = rng.randrange(5)
        odd = rng.choice(ODD)
        if kind == 0:
            content[at : at + 1] = rng.randbytes(1)
        elif kind == 1:
            content[at - at % 4 : at - at % 4 + 4] = rng.randbytes(4)
        elif kind == 2:
            content[at : at + len(odd)] = odd
        elif kind == 3:
            content[at : at + rng.randrange(9)] = odd
        else:
            del content[at + rng.randrange(len(content) + 1) :]
    return bytes(content)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["events", "stations", "labels", "polezero", "sac", "miniseed", "gzip", "zip", "tar"]
)
def test_mutated_input_reads_or_is_refused_in_words(tmp_path, name):
    path = tmp_path / "input"
    intact = samples(tmp_path)[name]
    rng = random.Random(name)
    path.write_bytes(b"Words, so that ObsPy's readers are imported before anything is measured.")
    detect.kind_of(path)
    for number in range(ROUNDS):
        content = mutated(intact, rng) if number else intact
        path.write_bytes(content)
        tracemalloc.start()
        started = time.process_time()
        try:
            if name == "labels":
                read_labels(path)
            else:
                read_file(path, detect.kind_of(path), Options())
        except (Rejected, SeisbatchError, ValueError) as error:
            assert number and len(str(error)) > 10, content
        except Exception as error:
            pytest.fail(f"{error!r} from {content[:700]!r}")
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert time.process_time() - started < MAX_S and peak < MAX_BYTES, content
        assert survey.survey_input((str(path), "")).source.path == str(path)


@given(
    arrays(
        st.sampled_from(["i1", "<i2", ">i4", "<u4", "<i8", "<f4", ">f4", "<f8"]), st.integers(1, 40)
    )
)
def test_any_samples_are_packed_without_loss(values):
    content = codec.pack(values)[codec.SIZES.itemsize :]
    unpacked = codec.unpack(content, np.dtype(values.dtype.name), len(values))
    assert unpacked.tobytes() == values.astype(values.dtype.name).tobytes()


@given(st.integers(0, 60_000), st.integers(0, 60_000))
def test_any_window_of_packed_samples_is_that_of_the_array(tmp_path_factory, first, end):
    values = np.random.default_rng(0).integers(-99, 99, 50_000).cumsum().astype("i4")
    with spool(tmp_path_factory.getbasetemp()) as into:
        packed = into.add(values)
    assert list(packed[first:end]) == list(values[first:end])
