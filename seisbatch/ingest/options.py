"""What the user says where files are ambiguous. It is stored with each file that it applied to."""

import json
from dataclasses import asdict, dataclass
from typing import Literal

#: Holds the noise before the origin, and surface waves to 180°.
DEFAULT_WINDOW_S = (-600.0, 9000.0)


@dataclass(frozen=True, kw_only=True)
class Options:
    """`window_s` is what is cut from continuous data around each origin time."""

    depth_unit: Literal["km", "m"] | None = None
    tag: str | None = None
    window_s: tuple[float, float] | None = None

    def text(self) -> str:
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return json.dumps(given, sort_keys=True) if given else ""

    def over(self, stored: str) -> "Options":
        """These options, and the `stored` ones where these say nothing."""
        return Options(**json.loads(stored or "{}") | json.loads(self.text() or "{}"))
