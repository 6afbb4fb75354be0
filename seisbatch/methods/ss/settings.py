"""The keys of the `ss` and `ss-stacks` jobs."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from seisbatch import settings as base
from seisbatch.settings import Count, Fraction, Positive, PositiveRange, Range, Section

PickerName = Literal["dense", "rossnet", "xcorr"]


class Prepare(Section):
    input: Literal["records", "stacks", "mixed"] = "records"
    """`stacks` are aligned on a marker and already filtered. `mixed` takes as a stack whatever
    has no event."""
    marker: str | None = None
    """The marker or label to centre on, such as `t0`. Unset: the predicted SS, or a marker
    named SS where nothing can be predicted."""
    model: Literal["prem", "iasp91", "ak135"] = "prem"
    """Earth model of the predicted SS."""
    distance_deg: Range = (100, 180)
    """Records outside these distances are rejected."""
    max_depth_km: Positive = 75
    """Deeper events are rejected: precursors of sSS fall among those of SS."""
    response: Literal["auto", "none"] = "auto"
    """`auto` removes the response, unless the record states its units or is already rotated.
    `none` takes all samples as processed."""
    motion: Literal["displacement", "velocity"] = "displacement"
    """Ground motion to pick on."""
    period_s: PositiveRange | None = (15, 50)
    """Zero-phase Butterworth band. Unset for records that are already filtered."""
    corners: int = Field(default=2, ge=1, le=8)
    """Order of each of the filter's two passes."""
    window_s: Range = (-400, 100)
    """What is kept around SS."""
    needed_s: Range = (-300, 60)
    """What a record must cover."""
    max_gap_s: float = Field(default=2, ge=0)
    """Gaps up to this long are bridged. A longer one inside `needed_s` rejects the record."""
    reject_clipped: bool = True
    """Reject records whose samples sit at the digitiser's limit near the window."""
    reject_glitches: bool = True
    """Reject records with a spike, a step or a filled gap inside `needed_s`."""

    @model_validator(mode="after")
    def _nested(self) -> Self:
        if self.needed_s[0] < self.window_s[0] or self.needed_s[1] > self.window_s[1]:
            raise ValueError("needed_s must lie within window_s")
        if self.needed_s[0] > -60 or self.needed_s[1] < 40:
            raise ValueError("needed_s must cover at least -60 to 40 s")
        return self


class Scan(Section):
    search_s: Range = (-20, 40)
    """Where the peak of SS may lie, from the predicted onset."""
    stack_search_s: Range = (-8, 8)
    """The same for stacks, from their marker."""
    precursors_s: Range = (-350, -50)
    """Where precursors are sought, from the SS pick."""
    candidates: Count = 10
    """Precursor candidates kept per record. The best S410S and S660S are kept besides."""
    s410s_s: Range = (-185, -135)
    """The best candidate in this range, from the SS pick, is named S410S."""
    s660s_s: Range = (-250, -200)
    """Likewise S660S."""
    path: Literal["fast", "batched"] = "fast"
    """RossNet: `fast` shares work between windows and gives the same times. A model with the
    paper's layers always takes `batched`."""
    cluster_eps_s: Positive = 0.05
    """RossNet: predictions this close together join one cluster."""
    align_s: float = Field(default=2, ge=0)
    """RossNet: a pick moves to a peak of the trace within this reach. 0 leaves it."""

    @property
    def phase_windows_s(self) -> dict[str, tuple[float, float]]:
        return {"S410S": self.s410s_s, "S660S": self.s660s_s}


class Gather(base.Gather):
    model: Literal["iasp91", "prem"] = "iasp91"
    """The reference for moveout, corrections and depths."""
    min_quality: float = Field(default=0.6, ge=0)
    """RossNet's and xcorr's picks of at least this quality are accepted."""
    min_probability: Fraction = 0.5
    """The dense picker's picks of at least this probability are accepted."""
    min_snr: float = Field(default=4, ge=0)
    """SS must stand this far above the RMS at -400 to -100 s. Without SS no precursor counts."""
    trend_from_deg: float = 100
    """Nearer picks stay out of the trends."""
    trend_eps: Positive = 5
    """Radius of the density clustering, in seconds and degrees alike."""
    trend_band_s: Positive = 10
    """Picks this close to the first fit belong to the trend."""
    trend_min_picks: int = Field(default=10, ge=3)
    """With fewer picks no trend is fitted."""
    map_cap_deg: float = Field(default=10, ge=1, le=45)
    """Maps of single records show the median within caps of this radius."""


class Corrections(Section):
    crust: Path | None = None
    """The folder of CRUST1.0 or CRUST2.0."""
    mantle: Path | None = None
    """A model of dVs/Vs in the .sph format, such as S40RTS."""
    ellipticity: bool = True
    """Correct depths for the Earth's flattening. Turn it off for spherical synthetics."""
    crust_smoothing_deg: float = Field(default=1.5, ge=0, le=20)
    """Sigma of the Gaussian over which the crust's delay is averaged: SS feels more than a cell."""


class Stacks(Section):
    radii_deg: tuple[Annotated[float, Field(ge=1, le=90)], ...] = (5, 7.5, 10, 15)
    """Radii of the caps, whose centres lie one radius apart. An empty list turns stacking off."""
    min_records: int = Field(default=10, ge=2)
    """Caps with fewer records are not stacked."""
    distance_deg: Range = (100, 180)
    """Records outside these distances stay out of the stacks."""
    bootstraps: int = Field(default=100, ge=10)
    """Resamplings of each cap's records, for the errors."""
    vespagrams_at: tuple[tuple[float, float], ...] = ()
    """[latitude, longitude] pairs whose caps get a vespagram. Empty: the fullest caps."""


class Train(base.Train):
    label: str = "SS"
    """The label or SAC marker at the peak of SS: a name such as SS, or a slot such as t6."""
    layers: Literal["homogeneous", "paper"] = "homogeneous"
    """RossNet: `paper` has biases and centred batch norms, and cannot use the fast scan."""
    copies: int = Field(default=5, ge=0)
    """RossNet: shifted copies of each training window."""
    shift_s: Positive | None = None
    """RossNet: the copies' largest shift; the paper's is 5. Unset: the peak lands anywhere in
    the window, as it does in a scan."""


class Evaluate(Section):
    pickers: tuple[PickerName, ...] = ("dense", "rossnet", "xcorr")
    """Compared with the job's own picker, each with its shipped model."""


class Simulate(base.Simulate):
    rate_hz: float = Field(default=1, ge=0.5, le=100)
    """Sampling rate of raw records."""
    snr: PositiveRange = (5, 200)
    """Peak of SS over the RMS noise in single records, drawn log-uniformly."""
    stack_snr: PositiveRange = (20, 400)
    """The same for stacks."""
    topography_km: float = Field(default=8, ge=0, le=20)
    """RMS of the planted topography on the 410 and the 660."""
    absent: Fraction = 0
    """Chance that S410S, or S660S, is left out of a record."""


class JobSettings(base.Settings):
    picker: PickerName = "dense"
    """`dense` gives each peak a probability, `rossnet` is the paper's picker, and `xcorr` its
    baseline of cross-correlation with SS."""
    prepare: Prepare = Prepare()
    scan: Scan = Scan()
    gather: Gather = Gather()
    corrections: Corrections = Corrections()
    stacks: Stacks = Stacks()
    evaluate: Evaluate = Evaluate()
    train: Train = Train()
    simulate: Simulate = Simulate()

    def scan_key(self) -> Any:
        return [self.picker, super().scan_key()]
