"""Print the accuracy of the shipped models on real records. Arguments name the measures."""

import sys
from functools import partial

from benchmarks import reporting
from tests import harness
from tests.accuracy import hard_onsets, real

if __name__ == "__main__":
    reporting.require_real_data()
    reporting.report(
        {
            "stacks-dense": real.stacks,
            "stacks-rossnet": partial(real.stacks, "rossnet", accept_by="threshold"),
            "stacks-xcorr": partial(real.stacks, "xcorr", accept_by="threshold"),
            "stack-baselines": real.stack_baselines,
            "moved-ss": lambda: real.moved_ss(harness.ingested("loyalty-2017")),
            "trends": real.trends,
            "corrections": real.corrections,
            "ncedc-onsets": real.onsets,
            "sichuan-onsets": partial(real.onsets, "sichuan-onsets"),
            "palu": hard_onsets.palu,
            "palu-set-aside": partial(hard_onsets.palu, "aside"),
            "plain-pulses": hard_onsets.plain_pulses,
            "great-surface-waves": hard_onsets.great_surface_waves,
            "core-phases": lambda: real.core_phases(harness.ingested("loyalty-2017")),
            "surface-waves": real.surface_waves,
        },
        sys.argv[1:],
    )
