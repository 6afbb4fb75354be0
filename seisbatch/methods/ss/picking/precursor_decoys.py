"""Make and pick the decoys of the 410 and the 660, which tell how many of their picks are false.

A decoy is its record with other samples in the precursor's range. `substitutes` exchanges them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from seisbatch.core.columns import Columns
from seisbatch.methods.ss.family import Family
from seisbatch.methods.ss.picking import substitutes
from seisbatch.methods.ss.picking.candidates import (
    PICK_FIELDS,
    SAME_SWING_S,
    Picked,
    Picker,
    PickerInput,
    distinct_offsets_s,
    padded,
    within,
)
from seisbatch.methods.ss.picking.phase_names import precursor_kinds
from seisbatch.methods.ss.settings import Scan

#: The noise after the precursors is measured at these times from SS.
_AFTER_PRECURSORS_S = (-125.0, -70.0)
#: Earlier noise is no fair decoy if that later noise is this many times larger,
_GROWTH = 2.0
#: and also exceeds this share of SS, which the leading lobes of SS and S220S do not.
_LEADING_LOBES = 0.025


@dataclass(frozen=True, kw_only=True)
class Target:
    """A record whose main phase is picked, and whose precursors need decoys.

    Attributes:
        row: Its index in the batch of windows.
        trace: Its samples.
        picked: What the picker found in them.
        ss_height: The height of its main phase, turned upright.
        moveout_s: How much later than at 125° its two named precursors come.
        clear_s: No large phase is due after this time from the main phase.
        pole: The slowest pole of its filter, if the decoys are to keep the main phase's ringing.
    """

    row: int
    trace: PickerInput
    picked: Picked
    ss_height: float
    moveout_s: np.ndarray
    clear_s: float
    pole: complex | None

    @property
    def ss_s(self) -> float:
        """Return the time of the main phase's pick, from the window's reference time."""
        return float(self.picked.ss["time_s"][0])

    def _noise_grows(self, quiet_s: tuple[float, float]) -> bool:
        """Return whether the noise after the precursors is far above the earlier noise."""
        late = self.trace.noise(self.ss_s, _AFTER_PRECURSORS_S)
        early = self.trace.noise(self.ss_s, quiet_s)
        return late > max(_GROWTH * early, _LEADING_LOBES * self.ss_height)

    def decoys(self, kind: int, count: int, settings: Scan) -> list[PickerInput]:
        """Return the decoys for the 410 if `kind` is 0, and for the 660 if it is 1.

        A stack gets up to `count` of them, and a single record up to half as many.
        """
        trace = self.trace
        # Single records are many, and each decoy costs a pass through the network.
        count = count if trace.is_stack else math.ceil(count / 2)
        time_s = trace.time_s(np.arange(len(trace.samples))) - self.ss_s
        low, high = np.add(list(settings.phase_windows_s.values())[kind], self.moveout_s[kind])
        quiet_s = (
            time_s[0] if trace.is_stack else max(time_s[0], self.clear_s),
            settings.s660s_s[0] + self.moveout_s[1] - substitutes.MARGIN_S,
        )
        if not trace.is_stack and self._noise_grows(quiet_s):
            quiet_s = (0.0, 0.0)  # with nothing to exchange it for, the range is negated
        upright = self.picked.polarity * trace.samples
        ringing = substitutes.ringing(upright, time_s, self.pole) if self.pole else 0
        sought_s = self.ss_s + low - SAME_SWING_S, self.ss_s + high + SAME_SWING_S
        return [
            replace(trace, samples=samples + ringing, sought_s=sought_s)
            for samples in substitutes.precursor_decoys(
                upright - ringing, time_s, (low, high), quiet_s, count
            )
        ]


def pick_decoys(
    picker: Picker,
    targets: Sequence[Target],
    kind: int,
    count: int,
    settings: Scan,
    family: Family,
) -> Columns:
    """Pick the decoys of one named precursor, and return the best candidate of each.

    `kind` and `count` are those of `Target.decoys`. A decoy without a candidate gives no row.
    """
    pairs = [
        (target, decoy) for target in targets for decoy in target.decoys(kind, count, settings)
    ]
    picked = picker([decoy for _, decoy in pairs])
    precursors = padded(
        [
            within(result.precursors, decoy.sought_s or settings.precursors_s)
            for result, (_, decoy) in zip(picked, pairs, strict=True)
        ]
    )
    ss_s = np.array([[target.ss_s] for target, _ in pairs])
    moveout_s = np.array([target.moveout_s for target, _ in pairs]).T[..., None]
    offsets_s = distinct_offsets_s(precursors["time_s"] - ss_s, settings)
    rows, columns = np.nonzero(precursor_kinds(offsets_s, moveout_s, settings) == kind)
    if not len(rows):
        return {}
    best = precursors[rows, columns]
    pairs = [pairs[row] for row in rows]
    amplitudes = [
        decoy.height(time_s) / max(target.ss_height, 1e-6)
        for (target, decoy), time_s in zip(pairs, best["time_s"], strict=True)
    ]
    return {
        "row": np.array([target.row for target, _ in pairs]),
        "phase": np.full(len(best), family.named[kind], object),
        **{name: best[name] for name in PICK_FIELDS},
        "offset_s": offsets_s[rows, columns],
        "amplitude": np.array(amplitudes, float),
    }
