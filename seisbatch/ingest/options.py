"""The user's options for files that are ambiguous. They are stored with each file they apply to."""

import json
from dataclasses import dataclass
from typing import Literal

#: In seconds from the origin time. It holds the noise before the origin, and surface waves to 180°.
DEFAULT_WINDOW_S = (-600.0, 9000.0)


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to read input files. None means that the user did not say.

    Attributes:
        depth_unit: The unit of SAC's `evdp`.
        tag: The tag of the ASDF waveforms to read.
        window_s: What to cut from continuous data, in seconds from each origin time.
    """

    depth_unit: Literal["km", "m"] | None = None
    tag: str | None = None
    window_s: tuple[float, float] | None = None

    def text(self) -> str:
        """Return the options that are set as JSON, or an empty string if none is."""
        given = {name: value for name, value in vars(self).items() if value is not None}
        return json.dumps(given, sort_keys=True) if given else ""

    def over(self, stored: str) -> "Options":
        """Return these options, with those that are not set taken from the `stored` text."""
        if not stored:
            return self
        return Options(**json.loads(stored) | json.loads(self.text() or "{}"))
