"""Print the accuracy of beams on real arrays. Arguments name the measures."""

import sys

from benchmarks import reporting
from tests import harness
from tests.accuracy import core_phases
from tests.accuracy.real_arrays import chile, planted, yellowknife

if __name__ == "__main__":
    reporting.require_real_data()
    harness.one_core()
    reporting.report(
        {
            "scp-yellowknife": lambda: yellowknife(harness.ingested("yellowknife-2012")),
            "pcp-chile": lambda: chile("pcp", harness.ingested("chile-2010")),
            "pkikp-chile": lambda: chile("pkikp", harness.ingested("chile-2010")),
            "nuclear-tests": lambda: core_phases.nuclear_tests(harness.ingested("nuclear-tests")),
            "wrong-depths": core_phases.wrong_depths,
            "planted-pdp": core_phases.planted_pdp,
            "planted-pdp-faint": lambda: core_phases.planted_pdp(0.1),
            "planted-no-pdp": lambda: core_phases.planted_pdp(0),
            "planted-two-thirds": lambda: planted(harness.ingested("chile-2010")),
            "planted-one-third": lambda: planted(harness.ingested("chile-2010"), 1 / 3),
        },
        sys.argv[1:],
    )
