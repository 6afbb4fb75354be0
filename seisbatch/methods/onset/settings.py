"""The keys of the `pcp`, `pkikp` and `onset` jobs."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from seisbatch.jobfile import keys as base
from seisbatch.jobfile.keys import Count, Fraction, KeyGroup, Positive, PositiveRange, Range


class Prepare(KeyGroup):
    """The `prepare` keys say where a window is cut and how it is filtered."""

    phase: str = Field(default="PcP", min_length=1)
    """The name of the picks and labels, and TauP's name of the phase to centre on."""
    marker: str | None = None
    """Centre the window on this marker or label, such as `t0`, and not on the predicted time. No
    event is needed then."""
    model: Literal["prem", "iasp91", "ak135"] = "prem"
    """Earth model of the predicted times."""
    distance_deg: Range = (0, 180)
    """Records known to lie outside these epicentral distances are rejected."""
    depth_km: Range = (-10, 800)
    """Records whose source is known to lie outside these depths are rejected."""
    component: Literal["Z", "R", "T"] = "Z"
    """The component to pick on: vertical, radial or transverse."""
    response: Literal["auto", "optional", "none"] = "auto"
    """`auto` removes the response, unless the record states its units. `optional` also takes
    records without one. `none` takes all samples as they are."""
    motion: Literal["wwssn", "displacement", "velocity"] = "wwssn"
    """The ground motion to pick on. `wwssn` simulates the WWSSN short-period seismograph."""
    band_hz: PositiveRange = (1, 3)
    """Pass band of the causal Butterworth filter. A record's sampling rate must be at least twice
    its upper corner."""
    corners: int = Field(default=2, ge=1, le=8)
    """Order of the Butterworth filter."""
    other_phases: tuple[str, ...] = ()
    """TauP phases that could be mistaken for `prepare.phase`. Those inside the window are flagged
    in `overlap`, a pick that one explains better is declined, and decoys keep clear of them."""
    max_gap_s: float = Field(default=0.05, ge=0)
    """Gaps up to this long are bridged. A longer one in the window rejects the record."""
    reject_glitches: bool = True
    """Reject a record with a spike, a step or a filled gap in its window, unless a clear arrival
    stands beside it. A pick on the fault itself is declined in any case."""


class Scan(KeyGroup):
    """The `scan` keys say how a window is searched for its first break."""

    search_s: Positive = 7
    """The first break is sought within this time of the window's centre."""
    sta_s: Positive = 0.2
    """Length of the STA/LTA picker's short window."""
    lta_s: Positive = 3
    """Length of the STA/LTA picker's long window."""


class Gather(base.Gather):
    """The `gather` keys say which picks and beams are accepted, and which phases are paired."""

    thresholds = ("min_probability", "min_sta_lta")

    min_probability: Fraction = 0.5
    """A pick is accepted if the probability that a good or fair arrival lies within
    `scan.search_s` is at least this."""
    min_sta_lta: Positive = 8
    """A pick of the STA/LTA picker is accepted if its ratio, or `quality`, is at least this."""
    reject_overlaps: bool = False
    """Decline all picks in windows that are flagged in `overlap`, even where the other phase does
    not explain them. Maps and differential times leave them out in any case."""
    differential_to: str | None = None
    """A second phase that is measured on each accepted record and beam, for differential times."""
    differential_with: Path | None = None
    """Take the second phase's picks from the OUT of its own job, such as pcp's for pkikp."""
    min_beam_score: Positive = 6
    """A beam is accepted if its score is at least this. The score is the signal-to-noise ratio
    times the square root of the coherence."""
    max_delay_s: Positive = 1.5
    """A station whose delay within its group is larger than this is listed as having a wrong
    clock."""


class Arrays(KeyGroup):
    """The `arrays` keys say how stations are grouped and beamed."""

    radius_deg: Annotated[float, Field(gt=0, le=10)] | None = None
    """Stations within this radius of one of them form a group. Unset: there are no groups, unless
    `arrays.table` names them."""
    table: Path | None = None
    """A table that names the groups, in place of `arrays.radius_deg`. It has the columns `station`
    and `group`, and perhaps `network`."""
    min_stations: int = Field(default=5, ge=3)
    """A group needs this many usable stations to be beamed."""
    max_stations: int = Field(default=40, ge=3, le=500)
    """A group by radius takes no more than this many stations: those nearest to its centre."""
    reference: str = Field(default="P", min_length=1)
    """The TauP phase on which each group is aligned."""
    search_s: float = Field(default=3, gt=0, le=8)
    """A beam is searched this far around the predicted time, and around that time plus the
    residual of the reference phase."""
    decoys: int = Field(default=10, ge=0, le=20)
    """Each beam is also searched in up to this many places where the phase cannot be."""


class Train(base.Train):
    """The `train` keys say how the networks are trained, and on which labels."""

    seeds: Count = 1
    label: str | None = None
    """The label or SAC marker at the first break. Unset: the phase's name, or for P also `a`.
    The first peak is labelled as the phase's name with `_peak`."""


class Simulate(base.Simulate):
    """The `simulate` keys say what the simulated windows hold."""

    snr: PositiveRange = (1, 100)
    """The arrival's peak over the RMS noise, drawn log-uniformly."""
    absent: Fraction = 0.15
    """Chance that a window holds noise or coda alone."""
    residual_s: float = Field(default=6, gt=0, le=9.5)
    """An arrival comes up to this long before or after the window's centre."""
    faults: Fraction = 0
    """Chance of a spike, a step or a filled gap in a window."""
    phases: tuple[str, ...] = ()
    """The phases that each simulated record holds. Empty: the job's own."""


class JobSettings(base.Settings):
    """These are all the keys of a job that uses the onset method."""

    family: Literal["teleseismic", "local"] = "teleseismic"
    """Chooses the shipped model and the simulator: attenuated pulses at about 1-3 Hz, or sharp
    onsets at 1-20 Hz that S may follow."""
    picker: Literal["network", "stalta"] = "network"
    """The picker. `stalta` is the baseline: the maximum of STA/LTA, refined by the AIC."""
    prepare: Prepare = Prepare()
    scan: Scan = Scan()
    arrays: Arrays = Arrays()
    gather: Gather = Gather()
    train: Train = Train()
    simulate: Simulate = Simulate()
    text_columns = (
        "grade",
        "steps",
        "overlap",
        "fault",
        "beam_id",
        "group",
        "timed_by",
        "note",
        "station",
        "station_flag",
        "left_out",
    )

    def citations(self) -> list[str]:
        return [
            "Yuan and Zhang. Applying deep learning to teleseismic phase detection and picking: "
            "PcP and PKiKP cases. Preprint.",
            *base.cite_models(self.prepare.model),
        ]

    @property
    def predicted(self) -> bool:
        """Return whether windows are centred on a teleseismic phase's time in an Earth model."""
        return self.family == "teleseismic" and not self.prepare.marker

    @property
    def partner(self) -> str | None:
        """Return the second phase of the differential times, or None if none is measured."""
        phase = self.gather.differential_to
        return phase if phase != self.prepare.phase and not self.prepare.marker else None

    @property
    def beamed(self) -> bool:
        """Return whether the job groups its stations and beams them."""
        arrays = self.arrays
        has_groups = bool(arrays.radius_deg or arrays.table) and not self.prepare.marker
        return has_groups and arrays.reference != self.prepare.phase

    def scan_key(self) -> Any:
        return [self.picker, super().scan_key()]

    def fetch_needs(self) -> dict[str, Any]:
        """Return the defaults of the `fetch` keys.

        Decoys lie up to 140 s from the phase. Beams and differential times need P or S too.
        """
        prepare = self.prepare
        local = self.family == "local"
        kinds = ("HH", "EH", "BH") if local else ("BH", "HH", "SH", "EH")
        first_phase = "S" if prepare.phase[0] in "Ss" and prepare.component != "Z" else "P"
        distance_deg = prepare.distance_deg
        from_origin = local or distance_deg[1] > 150
        return {
            "magnitude": (2.0 if local else 5.5, 10),
            "depth_km": prepare.depth_km,
            "distance_deg": (0, 2) if local and distance_deg == (0, 180) else distance_deg,
            "channels": [kind + ("Z" if prepare.component == "Z" else "?") for kind in kinds],
            "start": ("origin" if from_origin else first_phase, -180),
            "end": (prepare.phase, 180),
        }
