"""The keys of the `pmp` job."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from seisbatch.jobfile import keys as base
from seisbatch.jobfile.keys import Count, Fraction, KeyGroup, Positive, PositiveRange, Range
from seisbatch.storage.files import file_digest


class Prepare(KeyGroup):
    """The `prepare` keys say where P comes from, which records are used, and how to filter them."""

    p_markers: tuple[str, ...] = ("P", "a")
    """Labels or SAC markers that hold the observed P. The first that a record has counts."""
    p_table: Path | None = None
    """A label table with phase P, for records that have none of `prepare.p_markers`."""
    p_picks: Path | None = None
    """The OUT of the onset job. Its accepted picks of P are used for records that get no P from
    `prepare.p_markers` or `prepare.p_table`."""
    rough_markers: tuple[str, ...] = ("t0",)
    """Markers that hold a predicted P, for records that have no observed one. Such a rough P must
    lie within 3 s of the layered model's."""
    repick_s: float = Field(default=1, ge=0, le=3)
    """A rough P moves to the onset within this reach, and so does a picked one that is plainly
    wrong. 0 leaves P where it is, and uses no rough marker."""
    distance_km: Range = (50, 200)
    """Records outside these epicentral distances are rejected."""
    depth_km: Range = (-5, 20)
    """Records whose source lies outside these depths are rejected."""
    response: Literal["auto", "optional", "none"] = "optional"
    """`optional` removes the response, to velocity, where there is one. `auto` rejects records
    that have neither one nor stated units. `none` takes all samples as they are."""
    band_hz: PositiveRange = (1, 7)
    """Pass band of the zero-phase Butterworth filter."""
    max_gap_s: float = Field(default=0.05, ge=0)
    """Gaps up to this long are bridged. A longer one in the window rejects the record."""
    reject_glitches: bool = True
    """Reject a record with a spike, a step or a filled gap in its window."""

    @property
    def p_files(self) -> list[Path]:
        """Return the files of `p_table` and `p_picks`, in the order in which they are searched."""
        paths = [path.expanduser() for path in (self.p_table, self.p_picks) if path]
        return [path / "picks.csv" if path.is_dir() else path for path in paths]


class Crust(KeyGroup):
    """The `crust` keys give the layered model that turns times into depths of the Moho."""

    tops_km: tuple[float, ...] = (0, 5.5, 16, 32)
    """Tops of the layers; the last is the Moho. The default is Hadley and Kanamori's model."""
    vp_km_s: tuple[Positive, ...] = (5.5, 6.3, 6.7, 7.8)
    """P velocity below each of `crust.tops_km`. The last is the mantle's."""
    model: Path | None = None
    """The folder of CRUST1.0 or CRUST2.0. Its layers at `crust.at` then replace `crust.tops_km` and
    `crust.vp_km_s`."""
    at: tuple[Annotated[float, Field(ge=-90, le=90)], float] | None = None
    """With `crust.model`: the [latitude, longitude] of your region, in degrees."""

    @model_validator(mode="after")
    def _layered(self) -> Self:
        if (self.model is None) != (self.at is None):
            raise ValueError("model and at go together; give both, such as at: [34.5, -117]")
        if len(self.tops_km) != len(self.vp_km_s) or len(self.tops_km) < 2:
            raise ValueError("tops_km and vp_km_s need as many values each, and at least two")
        if self.tops_km[0] != 0 or list(self.tops_km) != sorted(set(self.tops_km)):
            raise ValueError("tops_km must begin at 0 and increase")
        if self.vp_km_s[-1] <= max(self.vp_km_s[:-1]):
            raise ValueError("the mantle, the last of vp_km_s, must be the fastest layer")
        return self


class Gather(base.Gather):
    """The `gather` keys say which picks are accepted, and where the Moho is sought."""

    thresholds = ("min_probability",)

    min_probability: Fraction | None = None
    """Picks above this probability are accepted. Unset: even odds once the model's class weight is
    undone, which is 0.952 for a weight of 20. The paper's is 0.8."""
    min_p_snr: float = Field(default=4, ge=0)
    """The peak of P must be this many times the RMS noise before it."""
    min_standout: float = Field(default=3.5, ge=0)
    """The peak of PmP's envelope must be this many times the median of the coda before or after
    it."""
    moho_km: PositiveRange = (15, 70)
    """The Moho is sought between these depths."""

    def threshold(self, class_weight: Any) -> Any:
        """Return the probability that a pick must exceed, given one class weight or an array."""
        even_odds = class_weight / (1 + class_weight)
        return even_odds if self.min_probability is None else self.min_probability


class Cells(KeyGroup):
    """The `cells` keys say how records are stacked for the Moho, and what is in doubt."""

    radii_km: tuple[Annotated[float, Field(ge=1, le=2000)], ...] = Field(
        default=(25, 50, 100, 200), min_length=1
    )
    """The radii of the cells. The map shows the smallest accepted cell at each place."""
    min_records: int = Field(default=20, ge=8)
    """A cell needs so many records with a clear P."""
    max_p_residual_s: Positive | None = 3
    """A record is not stacked if its P is further than this from the time that its distance and
    origin time predict, since one of those must then be wrong. Unset: no limit."""
    max_q_value: Fraction = 0.015
    """Cells are accepted up to this q-value. Those of one size are compared with each other."""
    lower_vp_error_km_s: float = Field(default=0.15, ge=0, le=0.5)
    """The doubt in the P velocity of the lower half of the job's crust, as a standard error. That
    velocity is fitted as far as the distances allow. 0 holds it fixed."""
    upper_vp_error_km_s: float = Field(default=0.05, ge=0, le=0.5)
    """The doubt in the P velocity of the upper half of the job's crust, as a standard error."""
    source_depth_error_km: float = Field(default=1, ge=0, le=10)
    """How far all depths of the catalogue may be wrong together, as a standard error. Errors that
    differ from event to event are measured by resampling."""


class Train(base.Train):
    """The `train` keys say how PmPNet is trained."""

    seeds: Count = 1
    """How many initialisations are trained. The weights with the lowest held-out loss are kept."""
    epochs: Count = 80
    """Passes over the examples, for each seed."""
    batch_size: Count = 200
    """Examples per step, over all ranks together."""
    positive_weight: Positive = 20
    """Weight of records with PmP in the cross-entropy."""


class Simulate(base.Simulate):
    """The `simulate` keys say what the simulated records hold."""

    snr: PositiveRange = (1, 100)
    """Peak of the direct P over the RMS noise, drawn log-uniformly."""
    reflecting: Fraction = 0.5
    """Chance that the Moho gives a record a PmP."""
    strength: PositiveRange = (1, 3)
    """PmP's peak over the direct P's, drawn log-uniformly."""
    echo_strength: PositiveRange = (0.25, 6)
    """With --background: PmP's peak over the direct P's, drawn log-uniformly."""
    long_coda: Fraction = 0
    """Chance of a coda that hardly fades within the window, as in much real crust."""
    absent: Fraction = 0.05
    """Chance that a record holds noise alone, without even P."""
    strays: Fraction = 0
    """Chance of a strong pulse at a time when PmP cannot come."""
    moho_km: PositiveRange = (24, 44)
    """The planted Moho lies between these depths, or with full waveforms up to 8% beyond them."""
    full_waveforms: Path | None = None
    """Compute full waveforms of random crusts around the job's own, and keep them in this folder.
    That needs pygrt-kit. Unset: pulses are put at the times of rays, which is much quicker.
    Only rays use the keys from `simulate.strength` to `simulate.strays`."""
    crust_count: Count = 100
    """With `simulate.full_waveforms`: how many random crusts are computed, each with one source."""
    full_waveform_share: Fraction = 1
    """With `simulate.full_waveforms`: the share of the events that get them. The rest get rays."""

    def draws_full_waveforms(self, rng: np.random.Generator) -> bool:
        """Draw whether the next event gets full waveforms."""
        return self.full_waveforms is not None and rng.random() < self.full_waveform_share


class JobSettings(base.Settings):
    """These are all the keys of a job that uses the PmP method."""

    prepare: Prepare = Prepare()
    crust: Crust = Crust()
    gather: Gather = Gather()
    cells: Cells = Cells()
    train: Train = Train()
    simulate: Simulate = Simulate()
    text_columns = ("p_from", "steps")

    def citations(self) -> list[str]:
        crust = "The default crust is that of Hadley and Kanamori (1977)."
        if self.crust.model:
            crust = "The crust is from CRUST1.0 or CRUST2.0, by Laske, Masters and co-workers."
        paper = (
            "Ding, Li, Yang, Ren and Tong (2022). Deep neural networks for creating reliable PmP "
            "database with a case study in southern California. J. Geophys. Res. Solid Earth 127."
        )
        return [paper, crust]

    def prepare_key(self) -> Any:
        return [
            super().prepare_key(),
            self.crust.model_dump(mode="json", exclude_none=True),
            [file_digest(path) for path in self.prepare.p_files if path.is_file()],
        ]

    def fetch_needs(self) -> dict[str, Any]:
        """Return the defaults of the `fetch` keys. Decoys lie in the coda before S."""
        return {
            "magnitude": (2, 5),
            "depth_km": self.prepare.depth_km,
            "distance_deg": [km / 111.19 for km in self.prepare.distance_km],
            "channels": ("HHZ", "EHZ", "BHZ"),
            "start": ("origin", -20),
            "end": ("3kmps", 30),
        }
