"""Which picks and groups the options of `seisbatch review` ask for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.errors import SeisbatchError
from seisbatch.jobfile.checking import suggestion
from seisbatch.methods.common import from_records
from seisbatch.report.views import Finding, Group

_NUMBER = r"\s*([+-]?(?:\d+\.?\d*|\.\d+))\s*"
_CIRCLE = re.compile(",".join(3 * [_NUMBER]))


def matches(name: str, patterns: Sequence[str]) -> bool:
    """Return whether a name is one of the patterns, or fits one that has wildcards."""
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The options that choose picks. A pick must fit every option that is given.

    Attributes:
        events: Names of events, which may hold wildcards.
        stations: Codes such as ANMO or IU.ANMO, likewise.
        caps: Names of caps, cells or beams, or circles as "latitude,longitude,radius".
        phases: Names of phases.
        q_values: The lowest and the highest q-value.
    """

    events: Sequence[str] = ()
    stations: Sequence[str] = ()
    caps: Sequence[str] = ()
    phases: Sequence[str] = ()
    q_values: tuple[float, float] | None = None

    def of_picks(
        self, picks: pd.DataFrame, records: pd.DataFrame, groups: Sequence[Group]
    ) -> pd.Series:
        """Return which picks are asked for. An option that no pick fits is an error."""
        fits = {}
        if self.events:
            events = from_records(picks[["record_id"]], records, ["event_id"])["event_id"]
            fits["--event"] = _fitting(events.fillna(""), self.events)
        if self.stations:
            codes = picks["record_id"].str.split(".").str[-4:-2].str.join(".")
            patterns = [code if "." in code else f"*.{code}" for code in self.stations]
            fits["--station"] = _fitting(codes.str.upper(), [one.upper() for one in patterns])
        if self.caps:
            inside = [_in_cap(cap, picks, groups) for cap in self.caps]
            fits["--cap"] = pd.Series(np.any(inside, axis=0), picks.index)
        if self.phases:
            fits["--phase"] = picks["phase"].isin(self.phases)
        if self.q_values:
            fits["--q-values"] = picks["q_value"].astype(float).between(*self.q_values)
        wanted = pd.Series(True, picks.index)
        for option, fit in fits.items():
            if not fit.any():
                raise SeisbatchError(
                    f"No pick fits {option}", "picks.csv shows the names and values that there are."
                )
            wanted &= fit
        if fits and not wanted.any():
            raise SeisbatchError(f"No pick fits all of {', '.join(fits)}", "Leave one out.")
        return wanted

    def of_groups(self, groups: Sequence[Group], record_ids: set[str]) -> list[Group]:
        """Return the groups that are asked for, with those findings that fit the other options.

        They are those that `--cap` names. Otherwise they hold one of these records, if events,
        stations or circles are given.
        """
        named = [group for group in groups if group.name in self.caps]
        if named:
            groups = named
        elif self.events or self.stations or self.caps:
            groups = [one for one in groups if one.findings and record_ids & set(one.members())]
        return [replace(one, findings=list(filter(self._fits, one.findings))) for one in groups]

    def _fits(self, finding: Finding) -> bool:
        if self.phases and finding.phase not in self.phases:
            return False
        return not self.q_values or self.q_values[0] <= finding.q_value <= self.q_values[1]


def _fitting(names: pd.Series, patterns: Sequence[str]) -> pd.Series:
    return names.isin([name for name in names.unique() if matches(name, patterns)])


def _in_cap(cap: str, picks: pd.DataFrame, groups: Sequence[Group]) -> np.ndarray:
    """Return which picks belong to the group of this name, or bounce within this circle."""
    for group in groups:
        if group.name == cap:
            return picks["record_id"].isin(list(group.members())).to_numpy()
    circle = _CIRCLE.fullmatch(cap)
    if not circle:
        raise SeisbatchError(
            f"The job has no cap, cell or beam named {cap}",
            f"{suggestion(cap, [group.name for group in groups])}Click on a map in the report for "
            "its name, or give latitude,longitude,radius in degrees.",
        )
    latitude, longitude, radius_deg = map(float, circle.groups())
    bounce = picks.reindex(columns=["bounce_latitude", "bounce_longitude"]).to_numpy(float)
    centre = geometry.unit_vectors(latitude, longitude)
    return geometry.distance_deg(geometry.unit_vectors(*bounce.T), centre) <= radius_deg
