#!/usr/bin/env bash
# `make test-oldest`: install the lowest versions that pyproject.toml allows, and run each job on them.
# They are built for Python 3.11. PyPI's PyTorch comes with CUDA, which takes 5 GB in build/oldest.
set -euo pipefail
checkout=$(realpath "$(dirname "$0")/..")
place=$checkout/build/oldest
rm -rf "$place/runs"
mkdir -p "$place/runs"
cd "$place/runs"
unset PYTHONPATH PYTHONDONTWRITEBYTECODE
export OMP_NUM_THREADS=1
"${PYTHON:-python3}" -m venv ../venv
sed -nE 's/^(    |mpi = \[)"([a-z0-9-]+)>=([0-9.]+).*/\2==\3/p' "$checkout/pyproject.toml" >lowest.txt
../venv/bin/pip install --quiet --no-compile --constraint lowest.txt --editable "${checkout}[mpi]"
PATH=$place/venv/bin:$PATH

# One process runs these, since starting one takes longer than most of them.
python - <<'END'
import obspy
import seisbatch
from seisbatch.cli.main import app
from seisbatch.fetch.centre import address_of
from seisbatch.jobfile.checking import bundled_names


def command(line):
    print("seisbatch", line, flush=True)
    assert not app(line.split(), standalone_mode=False)


for job in bundled_names("jobs"):
    few = "--set simulate.records_per_event=8"
    command(f"simulate {job} --records 24 --out {job}-archive {few}")
    command(f"run {job} --archive {job}-archive --out {job} --set decoys.count=1")
    assert len(seisbatch.load_results(job).picks)
for name in ("quakeml", "sac", "parquet", "seisbench"):
    command(f"export pcp --format {name} --out exported.{name}")
obspy.read().write("example.mseed")
obspy.read_inventory().write("stations.xml", "STATIONXML")
command("ingest example.mseed stations.xml --out ingested")
command("verify ingested")
command("submit ss --archive ingested --out queued --dry-run")
assert address_of("EARTHSCOPE")
END
seisbatch train pmp --archive pmp-archive --out model --ranks 2 --set train.epochs=1 --set train.seeds=1
seisbatch doctor
