"""Print how many picks are false, beside the simple rules. Arguments name the measures."""

import sys
from functools import partial

from benchmarks import reporting
from tests import harness
from tests.accuracy.false_picks import CASES, honesty, other_phases, verdict

#: These jobs also run on these real data sets as they are.
_RUNS = [
    ("ss", "loyalty-2017"),
    ("surface-qc", "loyalty-2017"),
    ("onset", "ncedc-onsets"),
    ("pcp", "chile-2010"),
    ("pkikp", "chile-2010"),
]

if __name__ == "__main__":
    reporting.require_real_data()
    harness.one_core()
    reporting.report(
        {
            **{f"q-{name}": partial(honesty, name) for name in CASES},
            "other-phases": lambda: other_phases(harness.ingested("chile-2010")),
            **{f"{job}-on-{name}": partial(verdict, job, name) for job, name in _RUNS},
        },
        sys.argv[1:],
    )
