"""Print whether decoys are fair, and stated false shares true. Arguments name the measures."""

import sys
from functools import partial

from benchmarks import reporting
from tests import harness
from tests.accuracy.false_picks import CASES
from tests.accuracy.false_shares import regional, shares, side_lobes, unbroken_noise

if __name__ == "__main__":
    reporting.require_real_data()
    harness.one_core()
    reporting.report(
        {
            **{name: partial(shares, name) for name in CASES},
            "side-lobes": side_lobes,
            "unbroken-noise": unbroken_noise,
            "regional": regional,
            "regional-set-aside": partial(regional, slice(20, None)),
            "regional-xcorr": partial(regional, picker="xcorr"),
        },
        sys.argv[1:],
    )
