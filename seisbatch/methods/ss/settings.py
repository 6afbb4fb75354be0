"""The keys of the jobs `ss`, `ss-stacks`, `pp` and `pp-stacks`. For PP, read PP for SS."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from seisbatch.jobfile import keys as base
from seisbatch.jobfile.keys import Count, Fraction, KeyGroup, Positive, PositiveRange, Range
from seisbatch.methods.ss.family import FAMILIES, Family

PickerName = Literal["dense", "rossnet", "xcorr"]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=360)]

_RANGES_KM = {
    "220": (190.0, 250.0),
    "300": (250.0, 350.0),
    "520": (470.0, 570.0),
    "mid-mantle": (800.0, 1200.0),
}
#: The defaults that differ for PP.
_FOR_PP: dict[str, dict[str, Any]] = {
    "prepare": {"distance_deg": (80, 140), "needed_s": (-200, 60)},
    "scan": {"precursors_s": (-200, -50), "s410s_s": (-100, -72), "s660s_s": (-140, -112)},
    "gather": {"trend_from_deg": 80},
    "stacks": {"distance_deg": (80, 140), "water_level": 0.03},
    "reflectors": {
        "depth_km": (300, 1200),
        "ranges_km": {"520": (470, 570), "mid-mantle": (800, 1200)},
    },
    "corrections": {"period_s": 20},
    "train": {"label": "PP"},
}


def _within_reach(depths_km: tuple[float, float]) -> tuple[float, float]:
    if depths_km[0] < 100 or depths_km[1] > 1300:
        raise ValueError("depths must lie within 100 to 1300 km")
    return depths_km


class Prepare(KeyGroup):
    """The keys under `prepare`: which records are used, and how they are cut and filtered."""

    phase: Literal["SS", "PP"] = "SS"
    """The main phase. SS is taken on the transverse and PP on the vertical. PP has its own default
    distances and windows."""
    input: Literal["records", "stacks", "mixed"] = "records"
    """What the archive holds. `records` are single seismograms. `stacks` are aligned on a marker
    and already filtered. `mixed` takes as a stack whatever has no event."""
    marker: str | None = None
    """The marker or label to centre on, such as `t0`. Unset: the predicted SS, or a marker
    named SS where nothing can be predicted."""
    model: Literal["prem", "iasp91", "ak135"] = "prem"
    """The Earth model that predicts the time of SS."""
    distance_deg: Range = (100, 180)
    """Records outside these distances are rejected."""
    max_depth_km: Positive = 75
    """Events deeper than this are rejected, since precursors of sSS fall among those of SS."""
    response: Literal["auto", "none"] = "auto"
    """`auto` removes the response, unless the record states its units or is already rotated.
    `none` takes all samples as processed."""
    motion: Literal["displacement", "velocity"] = "displacement"
    """The ground motion to pick on."""
    period_s: PositiveRange | None = (15, 50)
    """The band of the zero-phase Butterworth filter. Unset it for records that are already
    filtered."""
    corners: int = Field(default=2, ge=1, le=8)
    """The order of each of the filter's two passes."""
    window_s: Range = (-400, 100)
    """The times from the predicted SS that are kept."""
    needed_s: Range = (-300, 60)
    """The times from the predicted SS that a record must cover."""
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


class Scan(KeyGroup):
    """The keys under `scan`: where the picker seeks SS and its precursors."""

    search_s: Range = (-20, 40)
    """The times from the predicted onset between which the peak of SS is sought."""
    stack_search_s: Range = (-8, 8)
    """The times from a stack's marker between which the peak of SS is sought."""
    precursors_s: Range = (-350, -50)
    """The times from the SS pick between which precursors are sought."""
    candidates: Count = 10
    """The number of precursor candidates that a record keeps. The best S410S and S660S are kept
    besides."""
    s410s_s: Range = (-185, -135)
    """The best candidate in this range, from the SS pick, is named S410S. The range is that at
    125°, and follows the precursor to other distances."""
    s660s_s: Range = (-250, -200)
    """The best candidate in this range, from the SS pick, is named S660S. The range is that at
    125°, and follows the precursor to other distances."""
    path: Literal["fast", "batched"] = "fast"
    """RossNet: `fast` shares work between windows and gives the same times. A model with the
    paper's layers always takes `batched`."""
    cluster_eps_s: Positive = 0.05
    """RossNet: predictions this close together join one cluster."""
    align_s: float = Field(default=2, ge=0)
    """RossNet: a pick moves to a peak of the trace that is at most this far away. With 0, no pick
    moves."""

    @property
    def phase_windows_s(self) -> dict[str, tuple[float, float]]:
        """Return the ranges of the 410 and the 660 at 125°. They have SS's names even for PP."""
        return {"S410S": self.s410s_s, "S660S": self.s660s_s}


class Gather(base.Gather):
    """The keys under `gather`: which picks are accepted, and how they are fitted and mapped."""

    thresholds = ("min_quality", "min_probability", "min_snr", "min_coda_ratio")

    model: str = "iasp91"
    """The reference for moveout and depths: one of TauP's models, such as iasp91, prem or ak135,
    or the path of a .nd, .tvel or .npz file."""
    min_quality: float = Field(default=0.6, ge=0)
    """RossNet's and xcorr's threshold: picks of at least this quality pass it."""
    min_probability: Fraction = 0.5
    """The dense picker's threshold: picks of at least this probability pass it."""
    min_snr: float = Field(default=4, ge=0)
    """SS must stand this far above the RMS at -400 to -100 s, and PP above that before P. Without
    such a main phase no precursor counts."""
    min_coda_ratio: float = Field(default=1.5, ge=0)
    """PP must stand this far above the RMS of P's coda, at -115 to -35 s, as well as passing
    `min_snr`."""
    max_amplitude: Positive = 0.12
    """In a stack, the 410 or the 660 is declined if it is larger than this share of SS."""
    min_radiation: Fraction = 0.1
    """Where the event has a moment tensor: a station that gets less than this share of the
    strongest radiation is nodal. It gives no precursor, and stays out of the stacks."""
    trend_from_deg: float = 100
    """Picks at smaller distances than this stay out of the trends."""
    trend_eps: Positive = 5
    """The radius of the density clustering that finds a trend, in seconds and degrees alike."""
    trend_band_s: Positive = 10
    """Picks this close to a trend's first fit belong to the trend."""
    trend_min_picks: int = Field(default=10, ge=3)
    """No trend is fitted to fewer picks than this."""
    map_cap_deg: float = Field(default=10, ge=1, le=45)
    """Maps of single records show the median within caps of this radius."""


class Corrections(KeyGroup):
    """The keys under `corrections`: what is allowed for between a time and a depth."""

    crust: Path | None = None
    """The folder of CRUST1.0 or CRUST2.0."""
    mantle: Path | None = None
    """A model of dVs/Vs in the .sph format, such as S40RTS."""
    mantle_reference: str = "prem"
    """The radial model that `mantle` perturbs. Corrected times and depths then refer to it."""
    vp_per_vs: float = Field(default=0.5, ge=0, le=2)
    """For PP: dVp/Vp is taken as this share of the mantle model's dVs/Vs."""
    dispersion: bool = True
    """Allow in depths for the slowing of long waves by attenuation. Turn it off for elastic
    synthetics."""
    wavelength: bool = True
    """Allow in depths for the ringing of SS in the crust, and for the gradients beside the 410 and
    660. Turn it off for synthetics that are made of rays."""
    period_s: float = Field(default=25, ge=2, le=100)
    """The period of SS where it is not measured: for picks made elsewhere, and the local crust."""
    ellipticity: bool = True
    """Correct depths for the Earth's flattening. Turn it off for spherical synthetics."""
    crust_smoothing_deg: float = Field(default=1.5, ge=0, le=20)
    """The sigma of the Gaussian over which the crust's delay is averaged, since SS senses more than
    one cell."""


class Stacks(KeyGroup):
    """The keys under `stacks`: how single records are stacked in caps."""

    radii_deg: tuple[Annotated[float, Field(ge=1, le=90)], ...] = (5, 7.5, 10, 15)
    """The radii of the caps, whose centres lie one radius apart. An empty list turns stacking
    off."""
    min_records: int = Field(default=10, ge=2)
    """Caps with fewer records than this are not stacked."""
    distance_deg: Range = (100, 180)
    """Records outside these distances stay out of the stacks."""
    bootstraps: int = Field(default=100, ge=10)
    """Each cap's events are resampled at least this often for the errors, and it gets as many null
    stacks."""
    grow_to_records: Count | None = None
    """A cap with fewer records than this grows until it has so many, to twice its radius at
    most."""
    water_level: Positive = 0.003
    """Each record is deconvolved by its own SS, with each frequency weighted by the record's noise,
    which is taken to be at least this share of its loudest. From 1 up this is a matched filter."""
    avoid_crossing: bool = True
    """Give a record less weight at the times when another phase is predicted to cross, and none
    while the waves of another catalogued event pass."""
    min_recurrence: Fraction = 0.8
    """A depth is given only if its peak comes back in this share of the resampled stacks."""
    max_q_value: Fraction = 0.1
    """The 410 and the 660 are accepted up to this q-value, against null stacks."""
    vespagrams_at: tuple[tuple[float, float], ...] = ()
    """[latitude, longitude] pairs whose caps get a vespagram. Empty: the fullest caps."""


class Reflectors(KeyGroup):
    """The keys under `reflectors`: where reflectors are sought in a stack, and which count."""

    depth_km: Annotated[Range, AfterValidator(_within_reach)] = (190, 1200)
    """Reflectors of either sign are sought between these depths. Shallower ones are lost in the
    leading lobes of SS."""
    depth_410_km: Annotated[Range, AfterValidator(_within_reach)] = (370, 450)
    """In a stack, the 410 is the highest peak between these depths."""
    depth_660_km: Annotated[Range, AfterValidator(_within_reach)] = (615, 715)
    """In a stack, the 660 is the highest peak between these depths."""
    max_q_value: Fraction = 0.05
    """Reflectors other than the 410 and the 660 are accepted up to this q-value."""
    max_amplitude: Positive = 0.08
    """Reflectors other than the 410 and the 660 are declined if they are larger than this share of
    SS."""
    min_events: Count = 3
    """Reflectors other than the 410 and the 660 must rest on at least this many events, since one
    source can imitate a reflector."""
    ranges_km: dict[Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{1,40}$")], Range] = _RANGES_KM
    """Further depth ranges to map, by name. Each map shows a cap's clearest reflector there."""
    sections: tuple[tuple[Latitude, Longitude, Latitude, Longitude], ...] = ()
    """Cross-sections, each from one latitude and longitude to another. Empty: one through the
    fullest caps."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.ranges_km.keys() & {"410", "660"}:
            raise ValueError("ranges_km cannot name 410 or 660; set depth_410_km or depth_660_km")
        if self.depth_410_km[1] >= self.depth_660_km[0]:
            raise ValueError("depth_410_km must lie above depth_660_km")
        return self


class Train(base.Train):
    """The keys under `train`: the label to learn from, and RossNet's layers and examples."""

    label: str = "SS"
    """The label or SAC marker at the peak of SS: a name such as SS, or a slot such as t6."""
    layers: Literal["homogeneous", "paper"] = "homogeneous"
    """RossNet: `paper` has biases and centred batch norms, and cannot use the fast scan."""
    copies: int = Field(default=5, ge=0)
    """RossNet: the number of shifted copies of each training window."""
    shift_s: Positive | None = None
    """RossNet: the largest shift of a training window's copies; the paper's is 5. Unset: the peak
    lands anywhere in the window, as it does in a scan."""


class Evaluate(KeyGroup):
    """The keys under `evaluate`."""

    pickers: tuple[PickerName, ...] = ("dense", "rossnet", "xcorr")
    """These pickers are compared with the job's own, each with its shipped model."""


class Simulate(base.Simulate):
    """The keys under `simulate`: what simulated records and stacks hold."""

    rate_hz: float = Field(default=1, ge=0.5, le=100)
    """The sampling rate of raw records."""
    snr: PositiveRange = (5, 200)
    """The peak of SS over the RMS noise in single records, drawn log-uniformly."""
    stack_snr: PositiveRange = (20, 400)
    """The peak of SS over the RMS noise in stacks, drawn log-uniformly."""
    topography_km: float = Field(default=8, ge=0, le=20)
    """The RMS of the planted topography on the 410 and the 660."""
    absent: Fraction = 0
    """The chance that S410S, or S660S, is left out of a record."""
    reflectors: tuple[tuple[Annotated[float, Field(ge=100, le=1300)], float], ...] | None = None
    """Further reflectors in every record, each as [depth in km, height as a share of SS]. Unset:
    weak ones at about 300 and 520 km and in the lower mantle, in some of the records."""
    varied: bool = False
    """For training: also vary the crust, the length of the source and the reflectors, and with
    --background take the vertical of a record that has no other component."""


class JobSettings(base.Settings):
    """All keys of a job that picks the precursors of SS or PP."""

    picker: PickerName = "dense"
    """`dense` gives each peak a probability, `rossnet` is the paper's picker, and `xcorr` its
    baseline of cross-correlation with SS."""
    prepare: Prepare = Prepare()
    scan: Scan = Scan()
    gather: Gather = Gather()
    corrections: Corrections = Corrections()
    stacks: Stacks = Stacks()
    reflectors: Reflectors = Reflectors()
    evaluate: Evaluate = Evaluate()
    train: Train = Train()
    simulate: Simulate = Simulate()
    text_columns = ("steps", "stack", "resampled", "trend")
    other_networks = ("picker=rossnet",)

    def citations(self) -> list[str]:
        """Return what to cite: the paper, and the models of the Earth that the job uses."""
        citations = [
            "Garcia, Waszek, Tauzin and Schmerr (2022). Automatic seismic waveform identification "
            "using a Convolutional Neural Network. Preprint.",
            *base.cite_models(self.prepare.model, self.gather.model),
        ]
        crust, mantle = self.corrections.crust, self.corrections.mantle
        for layer, path, example in (
            ("crustal", crust, "CRUST1.0, cite Laske, Ma, Masters and Pasyanos"),
            ("mantle", mantle, "S40RTS, cite Ritsema, Deuss, van Heijst and Woodhouse (2011)"),
        ):
            if path:
                citations.append(f"The {layer} model in {Path(path).name}; for {example}.")
        return citations

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_pp(cls, values: Any) -> Any:
        prepare = values.get("prepare") if isinstance(values, dict) else None
        if not isinstance(prepare, dict) or prepare.get("phase") != "PP":
            return values
        given = {name: values.get(name, {}) for name in _FOR_PP}
        return values | {
            name: _FOR_PP[name] | keys for name, keys in given.items() if isinstance(keys, dict)
        }

    @property
    def family(self) -> Family:
        return FAMILIES[self.prepare.phase]

    @property
    def windows_s(self) -> dict[str, tuple[float, float]]:
        """Return the range of each named precursor at 125°, in s from the main phase."""
        return dict(zip(self.family.named, self.scan.phase_windows_s.values(), strict=True))

    @property
    def corrected_model(self) -> str:
        """Return the radial model that corrected times refer to."""
        corrections = self.corrections
        return corrections.mantle_reference if corrections.mantle else self.gather.model

    def fetch_needs(self) -> dict[str, Any]:
        """Return the events, channels and times that `fetch` must get for this job.

        The earliest decoy lies 770 s before the window, and the filter takes 200 s more.
        """
        prepare = self.prepare
        kinds = ("LH", "BH", "HH")
        decoy_lead_s = 770 if self.decoys.count else 0
        return {
            "magnitude": (6.0, 7.5),
            "depth_km": (-10, prepare.max_depth_km),
            "distance_deg": prepare.distance_deg,
            "channels": [kind + ("?" if prepare.phase == "SS" else "Z") for kind in kinds],
            "start": (prepare.phase, prepare.window_s[0] - 200 - decoy_lead_s),
            "end": (prepare.phase, prepare.window_s[1] + 200),
        }

    def scan_key(self) -> Any:
        return [self.picker, super().scan_key()]
