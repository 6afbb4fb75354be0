"""Print how well the depths of mantle reflectors are found. Arguments name the measures."""

import sys
from functools import partial

from benchmarks import reporting
from tests import harness
from tests.accuracy import mantle
from tests.harness import Measures

_NO_DISPERSION = "corrections.dispersion=false"
_NO_WAVELENGTH = "corrections.wavelength=false"


def _prem(job: str, *keys: str) -> Measures:
    return mantle.prem(harness.ingested("prem-synthetics"), job, *keys)


def _loyalty(job: str) -> Measures:
    return mantle.real_event(harness.ingested("loyalty-2017"), job)


if __name__ == "__main__":
    reporting.require_real_data()
    reporting.report(
        {
            "prem-ss": partial(_prem, "ss"),
            "prem-ss-as-rays": partial(_prem, "ss", _NO_DISPERSION, _NO_WAVELENGTH),
            "prem-ss-dispersion-alone": partial(_prem, "ss", _NO_WAVELENGTH),
            "prem-pp": partial(_prem, "pp"),
            "correction-sizes": mantle.correction_sizes,
            "noisy": mantle.noisy,
            "empty": mantle.empty,
            "negative": partial(mantle.negative, "[3, 20]"),
            "negative-clear": partial(mantle.negative, "[15, 200]", radius_deg=15),
            "ready-made": mantle.ready_made,
            "loyalty-ss": partial(_loyalty, "ss"),
            "loyalty-ss-corrected": lambda: mantle.corrected(harness.ingested("loyalty-2017")),
            "loyalty-pp": partial(_loyalty, "pp"),
            "pp-arrays": mantle.pp_arrays,
        },
        sys.argv[1:],
    )
