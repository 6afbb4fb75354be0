"""The keys of the `pcp`, `pkikp` and `onset` jobs."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from seisbatch.jobfile import keys as base
from seisbatch.jobfile.keys import Count, Fraction, KeyGroup, Positive, PositiveRange, Range
from seisbatch.methods.onset.seisbench_picker import files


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
    max_shift_s: float = Field(default=15, ge=0, le=30)
    """A later phase is predicted from the record's own `arrays.reference`, if that is clear and
    lies within this time of its prediction. 0 predicts it from the origin time alone."""
    max_gap_s: float = Field(default=0.05, ge=0)
    """Gaps up to this long are bridged. A longer one in the window rejects the record."""
    reject_glitches: bool = True
    """Reject a record with a spike, a step or a filled gap in its window, unless a clear arrival
    stands beside it. A pick on the fault itself is declined in any case."""


class Scan(KeyGroup):
    """The `scan` keys say how a window is searched for its first break."""

    search_s: Positive = 7
    """The first break is sought within this time of the window's centre."""
    search_from_reference_s: Positive = 4
    """Where the window is centred by the observed reference phase, the search reaches only this
    far, and as much further as `errors.source_depth_km` can move the phase."""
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
    max_topography_km: Positive = 20
    """A residual gives no depth of a boundary of the core if it would move it further than this."""


class Errors(KeyGroup):
    """The `errors` keys are the standard errors of what the catalogue and the Earth model state."""

    source_depth_km: float = Field(default=15, ge=0, le=50)
    """Of a source's depth. A depth phase may come as early or late as twice this makes it. It does
    not apply to an explosion, which is any source above 1 km, or where beams measure the depth."""
    epicentre_km: float = Field(default=10, ge=0)
    """Of an epicentre."""
    mantle_s: float = Field(default=1, ge=0)
    """Of a differential time, through the structure of the mantle."""


class SeisBench(KeyGroup):
    """The `seisbench` keys apply with `picker: seisbench`."""

    architecture: str | None = None
    """The model's class in `seisbench.models`, such as PhaseNet. Unset: the one that the weights
    fit."""
    window_s: Range = (-30, 40)
    """The model is given so much of the record, from the marker or the predicted P. S is sought up
    to the end of it."""
    rate_hz: float = Field(default=100, ge=10, le=1000)
    """Records are kept at this rate. SeisBench resamples them if the model needs another."""

    @field_validator("window_s")
    @classmethod
    def _holds_the_search(cls, window_s: tuple[float, float]) -> tuple[float, float]:
        if not -600 <= window_s[0] <= -10 or not 10 <= window_s[1] <= 600:
            raise ValueError("it must reach 10 to 600 s to either side, as [-30, 40] does")
        return window_s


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
    """The TauP phase on which each group is aligned. On every record it also predicts the time of a
    later phase, and is its template."""
    search_s: float = Field(default=3, gt=0, le=8)
    """A beam is searched this far around the time that the observed reference phase predicts, and
    as much further as `errors.source_depth_km` can move the phase."""
    decoys: int = Field(default=10, ge=0, le=20)
    """Each beam is also searched in up to this many places where the phase cannot be."""


class Train(base.Train):
    """The `train` keys say how the networks are trained, and on which labels."""

    seeds: Count = 1
    """How many initialisations are trained. The weights with the lowest held-out loss are kept."""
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
    plain_pulses: Fraction = 0
    """Chance that a simulated arrival is one short or ringing pulse, with next to no coda."""
    great_events: Fraction = 0
    """Chance that a simulated teleseismic arrival is of a great earthquake. It begins small, grows
    for seconds, and peaks 15 to 2,000 times above the noise, whatever `simulate.snr` says."""
    broadband: Fraction = 0
    """With --background: the chance that a window looks like raw broadband velocity, whatever
    `prepare.motion` is. The picker sees such windows with `prepare.response=none`."""
    swells: Fraction = 0
    """Chance that the noise itself grows louder for some seconds, as it may just before an
    arrival."""
    phases: tuple[str, ...] = ()
    """The phases that each simulated record holds. Empty: the job's own."""


class JobSettings(base.Settings):
    """These are all the keys of a job that uses the onset method."""

    family: Literal["teleseismic", "local"] = "teleseismic"
    """Chooses the shipped model and the simulator: attenuated pulses at about 1-3 Hz, or sharp
    onsets at 1-20 Hz that S may follow."""
    picker: Literal["network", "stalta", "seisbench"] = "network"
    """The picker. `stalta` is the baseline: the maximum of STA/LTA, refined by the AIC. `seisbench`
    picks P and S with the SeisBench model that --model names."""
    prepare: Prepare = Prepare()
    scan: Scan = Scan()
    arrays: Arrays = Arrays()
    gather: Gather = Gather()
    errors: Errors = Errors()
    seisbench: SeisBench = SeisBench()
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
        "components",
    )

    @model_validator(mode="after")
    def _suits_the_picker(self) -> "JobSettings":
        if self.picker != "seisbench":
            return self
        gather, arrays = self.gather, self.arrays
        if self.prepare.phase != "P":
            raise ValueError("a SeisBench model picks P and S, so take the onset job with phase P")
        if arrays.radius_deg or arrays.table or gather.differential_to or gather.differential_with:
            raise ValueError(
                "a SeisBench model gives no beams or differential times, so unset those keys"
            )
        if self.scan.search_s >= min(map(abs, self.seisbench.window_s)):
            raise ValueError("scan.search_s must lie within seisbench.window_s")
        return self

    def locate_model(self, path: Path) -> Path:
        if self.picker == "seisbench":
            return files.locate(path, self.seisbench.architecture)
        return path

    def citations(self) -> list[str]:
        if self.picker == "seisbench":
            return [
                "Woollam and co-workers (2022). SeisBench: a toolbox for machine learning in "
                "seismology. Seismological Research Letters 93.",
                "The paper and the training set of the model, which its JSON file names.",
            ]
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
        return bool(arrays.radius_deg or arrays.table) and not self.prepare.marker

    @property
    def reference(self) -> str | None:
        """Return the phase that is sought on each record to predict the job's own, if any is."""
        phase = self.arrays.reference
        is_used = self.predicted and self.prepare.max_shift_s and phase != self.prepare.phase
        return phase if is_used else None

    def prepare_key(self) -> Any:
        if self.picker == "seisbench":
            window = self.seisbench.window_s, self.seisbench.rate_hz, self.scan.search_s
            return [super().prepare_key(), window]
        return [super().prepare_key(), self.reference]

    def scan_key(self) -> Any:
        architecture = self.seisbench.architecture
        return [self.picker, super().scan_key(), float(self.errors.source_depth_km), architecture]

    def fetch_needs(self) -> dict[str, Any]:
        """Return the defaults of the `fetch` keys.

        Decoys lie up to 140 s from the phase. Beams and differential times need P or S too.
        """
        prepare = self.prepare
        local = self.family == "local"
        kinds = ("HH", "EH", "BH") if local else ("BH", "HH", "SH", "EH")
        first_phase = "S" if prepare.phase[0] in "Ss" and prepare.component != "Z" else "P"
        distance_deg = prepare.distance_deg
        vertical_alone = prepare.component == "Z" and self.picker != "seisbench"
        from_origin = local or distance_deg[1] > 150
        return {
            "magnitude": (2.0 if local else 5.5, 10),
            "depth_km": prepare.depth_km,
            "distance_deg": (0, 2) if local and distance_deg == (0, 180) else distance_deg,
            "channels": [kind + ("Z" if vertical_alone else "?") for kind in kinds],
            "start": ("origin" if from_origin else first_phase, -180),
            "end": (prepare.phase, 180),
        }
