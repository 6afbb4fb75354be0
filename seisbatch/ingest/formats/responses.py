"""Tabulate a response of ObsPy's through evalresp, or say why that cannot be done."""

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
    """All its stages. The response's units may be changed meanwhile."""
    if response is None:
        return None, "its station file gives none"
    if not response.response_stages:
        return (
            None,
            "its station file gives no stages, at most a sensitivity; fetch it at level response",
        )
    if response.instrument_sensitivity and not response.instrument_sensitivity.value:
        response.instrument_sensitivity = None  # the stages say it all
    first, overall = response.response_stages[0], response.instrument_sensitivity
    stated = [own.input_units or "" for own in (first, overall) if own is not None]
    if not (motion := next(filter(None, map(ground_motion, stated)), None)):
        return None, f"its response begins in {stated[0] or 'no unit'}, which is no ground motion"
    first.input_units, per_metre = motion
    if overall is not None:
        overall.input_units = first.input_units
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
    """Evalresp's name for the motion, and how many of the unit are in a metre.

    >>> ground_motion("um/sec"), ground_motion("PA")
    (('M/S', 1000000.0), None)
    """
    plain = re.sub(r"[() ]", "", units.upper().replace("SEC", "S"))
    found = re.fullmatch(r"(.?)M(/.*)?", plain)
    if found and found[1] in _PER_METRE and (found[2] or "") in _MOTIONS:
        return _MOTIONS[found[2] or ""], _PER_METRE[found[1]]
    return None


def _join_units(stages: list[Any]) -> None:
    """Between two stages a unit is only a name, which evalresp wants the same on both sides."""
    for number, stage in enumerate(stages):
        stage.output_units = "COUNTS"
        stage.input_units = "COUNTS" if number else stage.input_units


def _evaluate(response: Any, grid: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(), _silenced():
        warnings.filterwarnings("ignore", category=UserWarning, module="obspy.core.inventory")
        return response.get_evalresp_response_for_frequencies(
            grid.astype(float), output="DISP", hide_sensitivity_mismatch_warning=True
        )


@contextmanager
def _silenced() -> Iterator[None]:
    """Evalresp prints from C, without naming the station."""
    sys.stderr.flush()
    kept, nowhere = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
        os.close(nowhere)
