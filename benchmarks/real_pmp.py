"""Print the accuracy of PmP picks on real records. Arguments name the measures."""

import sys

from benchmarks import reporting
from tests import harness
from tests.accuracy.real_pmp import echoes, noise, plain_coda

_ONSET_SETS = ("ncedc-onsets", "sichuan-onsets")

if __name__ == "__main__":
    reporting.require_real_data()
    harness.one_core()
    reporting.report(
        {
            "pmp-noise": lambda: noise([harness.ingested(name) for name in _ONSET_SETS]),
            "pmp-echoes": lambda: echoes(harness.ingested("socal-2022")),
            "pmp-coda": plain_coda,
        },
        sys.argv[1:],
    )
