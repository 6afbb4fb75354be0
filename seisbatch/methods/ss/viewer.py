"""How the main phase and its precursors are shown for review."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from seisbatch.earth import reflectors
from seisbatch.methods.protocol import Windows
from seisbatch.methods.ss.family import SS
from seisbatch.methods.ss.physics import crossing
from seisbatch.methods.ss.picking import phase_names
from seisbatch.methods.ss.picking.candidates import Picked, PickerInput, candidates, picker_inputs
from seisbatch.methods.ss.picking.precursor_decoys import Target
from seisbatch.methods.ss.prepare import RATE_HZ, REFERENCE_DEG
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.viewer import Viewer
from seisbatch.report.views import View, Waveform

#: Windows hold no period below several seconds, so the page needs only one sample in so many.
_THINNING = 5
#: So much is shown to either side of a phase. P410P gets less, or PP would dwarf it.
_HALF_S, _HALF_OF_PP_PRECURSOR_S = 70.0, 35.0


class PrecursorViewer(Viewer):
    """It shows a precursor at the scale of its surroundings, with the main phase's pulse below.

    Args:
        settings: The job's keys.
        pole: As for `Target`.
    """

    whole_records = True
    step_s = 0.2

    def __init__(self, settings: JobSettings, pole: complex | None) -> None:
        self.settings = settings
        self.pole = pole
        self.unjudged_phases = (settings.family.other,)

    def view(self, pick: Mapping[str, Any], window: Windows) -> View:
        family = self.settings.family
        (trace,) = picker_inputs(window, self.settings.scan)
        time_s = pick.get("time_s", 0.0)
        if pick["phase"] not in family.named:
            return View(
                waveform=_waveform(trace),
                axis=f"Time from the predicted {family.main} (s)",
                focus=(-_HALF_S, _HALF_S),
                predicted={family.main: 0.0},
            )
        main_s = float(np.nan_to_num(time_s - pick.get("offset_s", np.nan)))
        distance_deg, source_km = (
            float(np.nan_to_num(window.table.get(name, [np.nan])[0], nan=default))
            for name, default in (("distance_deg", REFERENCE_DEG), ("source_depth_km", 0))
        )
        offsets_s = self._predicted_s(distance_deg, source_km, is_stack=trace.is_stack)
        expected_s = main_s + float(np.nan_to_num(offsets_s[pick["phase"]], nan=time_s - main_s))
        pulse = _waveform(trace).moved(-main_s).between(-_HALF_S / 2, _HALF_S / 2)
        if pick.get("decoy"):
            trace = self._decoy(pick, trace, main_s, distance_deg, source_km)
        half_s = _HALF_S if family == SS else _HALF_OF_PP_PRECURSOR_S
        focus_s = expected_s - half_s, expected_s + half_s
        largest = np.abs(trace.samples[trace.span(*focus_s)]).max(initial=0)
        share = largest / max(abs(float(trace.height(main_s))), 1e-6)
        label = f"the largest swing near the pick is {share:.1%} of {family.main}"
        return View(
            waveform=replace(_waveform(trace), label=label),
            axis=f"Time from the {family.main} pick (s)",
            focus=focus_s,
            zero=main_s,
            expected=expected_s,
            predicted={name: main_s + offset_s for name, offset_s in offsets_s.items()},
            main_phase=replace(pulse, label=f"{family.main} of this record, moved to the pick"),
        )

    def _predicted_s(
        self, distance_deg: float, source_km: float, *, is_stack: bool
    ) -> dict[str, float]:
        """Return the times from the main phase of the precursors, and of large crossing phases."""
        family, model = self.settings.family, self.settings.gather.model
        times_s = {
            phase: float(reflectors.model_offset_s(model, phase, distance_deg, max(source_km, 0)))
            for phase in family.named
        }
        for phase in () if is_stack else crossing.phases(family):
            offset_s, height = phase.at(distance_deg)
            if height >= crossing.LARGE and not phase.is_echo:
                times_s[phase.name] = float(offset_s)
        return times_s

    def _decoy(
        self,
        pick: Mapping[str, Any],
        trace: PickerInput,
        main_s: float,
        distance_deg: float,
        source_km: float,
    ) -> PickerInput:
        """Make a precursor's decoys again, and return the one that has this candidate's height."""
        family = self.settings.family
        height = float(trace.height(main_s))
        polarity = 1 if height > 0 else -1
        main = candidates(time_s=np.array([main_s]))
        distances_deg = np.array([distance_deg])
        target = Target(
            row=0,
            trace=trace,
            picked=Picked(main, polarity, main[:0]),
            ss_height=abs(height),
            moveout_s=phase_names.record_moveouts_s(distances_deg, family)[:, 0, 0],
            clear_s=crossing.clear_from_s(family, distances_deg, np.array([source_km]))[0],
            pole=self.pole,
        )
        kind = family.named.index(pick["phase"])
        decoys = target.decoys(kind, self.settings.decoys.count, self.settings.scan)
        heights = np.array([decoy.height(pick["time_s"]) for decoy in decoys])
        decoy = decoys[np.abs(heights - pick["amplitude"] * abs(height)).argmin()]
        return replace(decoy, samples=polarity * decoy.samples)


def _waveform(trace: PickerInput) -> Waveform:
    return Waveform(trace.samples[::_THINNING], trace.start_s, _THINNING / RATE_HZ)
