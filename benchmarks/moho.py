"""Print the accuracy of the Moho that `pmp` stacks. Arguments name the measures."""

import sys

from benchmarks import reporting
from tests import harness
from tests.accuracy import moho_depths, moho_pulses

if __name__ == "__main__":
    reporting.require_real_data()
    harness.one_core()
    reporting.report(
        {
            "moho-recovery": moho_depths.recovery,
            "moho-default-crust": lambda: moho_depths.recovery(seeds=2, knows_crust=False),
            "moho-coverage": moho_depths.coverage,
            "moho-weakest": moho_depths.weakest,
            "moho-step": moho_depths.step,
            "moho-one-source-depth": moho_pulses.one_source_depth,
            "moho-without-coda": moho_pulses.without_coda,
            "moho-socal": moho_depths.southern_california,
        },
        sys.argv[1:],
    )
