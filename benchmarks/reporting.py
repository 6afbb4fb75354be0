"""Print measures of accuracy, and leave out the benchmarks whose real records are missing."""

import json
from collections.abc import Callable, Mapping, Sequence

from tests import harness
from tests.accuracy import loyalty


def require_real_data() -> None:
    """End the benchmark, with a note and without an error, if the real records are missing."""
    if not loyalty.FOLDER.is_dir():
        print(f"\nLeft out: it needs {loyalty.FOLDER}; set SEISBATCH_DATA.")
        raise SystemExit


def report(measures: Mapping[str, Callable[[], object]], names: Sequence[str]) -> None:
    """Compute the named measures, or else all of them, and print each as a line of JSON."""
    with harness.RUN:
        for name in names or measures:
            text = json.dumps(measures[name](), default=lambda value: value.item())
            rounded = json.loads(text, parse_float=lambda number: round(float(number), 3))
            print(f"{name}: {json.dumps(rounded)}", flush=True)
