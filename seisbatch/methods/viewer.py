"""How a method's picks are shown on the review page, and beside a stack in the report."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from seisbatch.core.records import Record
from seisbatch.dsp.batch import Steps
from seisbatch.methods.windows import Seismograms, Windows
from seisbatch.report.views import View, Waveform


class Viewer:
    """A viewer turns a pick and its window into a `View`. A method may subclass it.

    Args:
        seismograms: The method's member of that name.

    >>> def seismograms(windows):
    ...     samples = windows.samples[:, None]
    ...     return Seismograms(samples=samples, components="Z", start_s=-5, rate_hz=10)
    >>> Viewer(seismograms).view({"phase": "P"}, Windows({}, np.zeros((1, 101)))).focus
    (-5.0, 5.0)
    """

    #: A record can have several picks of these phases, so a verdict could not name one.
    unjudged_phases: Sequence[str] = ()
    #: If this is true, all picks of a record are shown in a row, since training needs them all.
    whole_records = False
    #: If this is false, an audit marks where the phase is due, and not where it was picked.
    audits_time = True
    #: A key moves a pick by this much. By default that is one sample.
    step_s: float | None = None

    def __init__(self, seismograms: Callable[[Windows], Seismograms]) -> None:
        self.seismograms = seismograms

    def view(self, pick: Mapping[str, Any], window: Windows) -> View | None:
        """Return the view of a pick, or None if the window has no waveform for its phase.

        By default it is the whole first component, with the others beside it.

        Args:
            pick: Its `phase`, and as a rule the other columns that `judge` or `screen` gave it. The
                candidate of a decoy has a true `decoy`.
            window: The one window in which it was found.
        """
        try:
            first, *others = self.components(window)
        except Exception:  # a plugin that was never exported may refuse in any way
            return None
        axis = "Time from the window's reference (s)"
        return View(waveform=first, axis=axis, focus=first.span, beside=others)

    def components(self, window: Windows) -> list[Waveform]:
        """Return the waveform of each component of one window."""
        seismograms = self.seismograms(window)
        start_s, rate_hz = (np.ravel(one)[0] for one in (seismograms.start_s, seismograms.rate_hz))
        return [
            Waveform(samples, float(start_s), 1 / float(rate_hz), name)
            for name, samples in zip(seismograms.components, seismograms.samples[0], strict=True)
        ]

    def with_record(self, view: View, record: Record, window: Windows) -> Steps[View]:
        """Return the view with all that needs the record itself, such as an earlier main phase.

        It is a generator, as `prepare` may be, and is called only for picks that are to be judged.
        By default it adds nothing, and the record is not read.
        """
        yield from ()
        return view
