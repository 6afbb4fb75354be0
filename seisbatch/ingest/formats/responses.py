"""Tabulate an ObsPy response through evalresp, or say why that cannot be done."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from seisbatch.core.records import Response
from seisbatch.errors import one_line

#: The response, or else the reason why there is none.
Tabulated = tuple[Response | None, str]

#: For each prefix of the metre, how many of that unit are in a metre.
_PER_METRE = {"": 1, "C": 1e2, "M": 1e3, "U": 1e6, "\N{GREEK CAPITAL LETTER MU}": 1e6, "N": 1e9}
_MOTIONS = {
    "": "M",
    "/S": "M/S",
    "/S**2": "M/S**2",
    "/S^2": "M/S**2",
    "/S2": "M/S**2",
    "/S/S": "M/S**2",
}


def tabulate(response: Any, rate_hz: float) -> Tabulated:
    """Return the response of all stages up to Nyquist and '', or else None and the reason.

    The ObsPy response is modified: its units may change, and a sensitivity of zero is removed.
    """
    if response is None:
        return None, "its station file gives none"
    if not response.response_stages:
        return (
            None,
            "its station file gives no stages, at most a sensitivity; fetch it at level response",
        )
    if response.instrument_sensitivity and not response.instrument_sensitivity.value:
        response.instrument_sensitivity = None  # the stages are enough
    first_stage = response.response_stages[0]
    sensitivity = response.instrument_sensitivity
    input_units = [
        part.input_units or "" for part in (first_stage, sensitivity) if part is not None
    ]
    motion = next(filter(None, map(ground_motion, input_units)), None)
    if not motion:
        unit = input_units[0] or "no unit"
        return None, f"its response begins in {unit}, which is no ground motion"
    first_stage.input_units, per_metre = motion
    if sensitivity is not None:
        sensitivity.input_units = first_stage.input_units
    grid = Response.grid_hz(rate_hz)
    try:
        try:
            gain = _evaluate(response, grid)
        except Exception:  # evalresp's faults come in many types
            _join_units(response.response_stages)
            gain = _evaluate(response, grid)
    except Exception as error:
        return None, f"evalresp refuses its response ({one_line(error)[:80]})"
    gain = (gain * per_metre).astype(np.complex64)
    if not (np.isfinite(gain).all() and gain.any()):
        return None, "its response is zero, or not finite"
    return Response(frequency_hz=grid, gain=gain), ""


def ground_motion(units: str) -> tuple[str, float] | None:
    """Return evalresp's name for a unit of ground motion, and how many of the unit are in a metre.

    The result is None for a unit of anything else.

    >>> ground_motion("um/sec"), ground_motion("PA")
    (('M/S', 1000000.0), None)
    """
    normalised = re.sub(r"[() ]", "", units.upper().replace("SEC", "S").replace("²", "2"))
    match = re.fullmatch(r"(.?)M(/.*)?", normalised)
    if match and match[1] in _PER_METRE and (match[2] or "") in _MOTIONS:
        return _MOTIONS[match[2] or ""], _PER_METRE[match[1]]
    return None


def _join_units(stages: list[Any]) -> None:
    """Call every unit after the first COUNTS.

    Between two stages a unit is only a name, which evalresp wants to be the same on both sides.
    """
    for number, stage in enumerate(stages):
        stage.output_units = "COUNTS"
        if number:
            stage.input_units = "COUNTS"


def _evaluate(response: Any, grid: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(), _silenced():
        warnings.filterwarnings("ignore", category=UserWarning, module="obspy.core.inventory")
        return response.get_evalresp_response_for_frequencies(
            grid.astype(float), output="DISP", hide_sensitivity_mismatch_warning=True
        )


@contextmanager
def _silenced() -> Iterator[None]:
    """Discard standard error, to which evalresp prints from C without naming the station."""
    sys.stderr.flush()
    saved_stderr = os.dup(2)
    devnull = os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(devnull, 2)
        yield
    finally:
        os.dup2(saved_stderr, 2)
        os.close(saved_stderr)
        os.close(devnull)
