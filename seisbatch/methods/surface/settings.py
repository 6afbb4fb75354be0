"""The keys of the `surface-qc` job."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from seisbatch.jobfile import keys as base
from seisbatch.jobfile.keys import Count, Fraction, KeyGroup, Positive, PositiveRange, Range

LearnerName = Literal["network", "forest", "logistic", "linear_svm", "gaussian_svm", "neighbours"]


class Prepare(KeyGroup):
    distance_deg: PositiveRange = (5, 180)
    """Records outside these distances are rejected."""
    response: Literal["auto", "optional", "none"] = "optional"
    """`optional` removes the response where there is one, and takes samples of unstated units as
    displacement. `auto` rejects those. `none` takes all samples as they are."""
    period_s: PositiveRange = (30, 60)
    """The causal fourth-order Butterworth band of the features."""
    min_noise_s: float = Field(default=100, ge=20)
    """A record must begin this long before the surface-wave window."""
    group_periods_s: tuple[Annotated[int, Field(ge=10, le=200)], ...] = (30, 40, 50, 60)
    """Periods of the group velocities."""
    default_magnitude: float = 6
    """Stands in for a magnitude that is not known."""
    default_depth_km: float = 15
    """Stands in for a depth that is not known."""
    max_gap_s: float = Field(default=5, ge=0)
    """Gaps up to this long are bridged. A longer one in the window leaves the component out."""
    reject_glitches: bool = True
    """A waveform with a filled gap, or a spike or step that rivals its train, scores zero."""

    @model_validator(mode="after")
    def _below_nyquist(self) -> Self:
        if self.period_s[0] < 5:
            raise ValueError("period_s must begin at 5 s or more, since the features are at 1 Hz")
        return self


class Gather(base.Gather):
    thresholds = ("reject_below", "accept_from")

    reject_below: Fraction = 0.4
    """Lower probabilities are graded rejected."""
    accept_from: Fraction = 0.6
    """From this probability they are accepted. Those in between are marginal."""
    review_limit: Count = 1000
    """The review page holds at most this many marginal waveforms."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.reject_below > self.accept_from:
            raise ValueError("reject_below must not be above accept_from")
        return self


class Train(base.Train):
    seeds: Count = 1
    epochs: Count = 20
    """Passes over the examples, for each seed."""


class Evaluate(KeyGroup):
    learners: tuple[LearnerName, ...] = get_args(LearnerName)
    """Each is trained on the labelled records of some events, and tested on the others'."""
    test_share: float = Field(default=0.2, gt=0, lt=1)
    """Share of the events that they are tested on."""
    sizes: tuple[Count, ...] = (100, 300, 1000, 3000)
    """Training sizes of the learning curves, beside the whole."""
    max_examples: Count = 20000
    """The comparison trains on no more: the Gaussian SVM's cost grows with their square."""


class Simulate(base.Simulate):
    magnitude: Range = (4.3, 6.8)
    """Magnitudes, drawn uniformly. With Peterson's range of noise they set the difficulty."""
    distance_deg: PositiveRange = (10, 150)
    """Distances, drawn uniformly."""
    faults: Fraction = 0.25
    """Chance of a glitch, a filled gap, clipping, a dead channel or another event in a record."""
    very_clear: Fraction = 0.1
    """Chance that a record has up to 1,000 times less noise, and little else beside its trains."""
    absent: Fraction = 0.05
    """Chance that a record holds noise alone."""
    snr: PositiveRange = (1, 100)
    """With --background: a train's peak over the RMS noise, drawn log-uniformly."""
    multipathing: Annotated[Positive, Field(le=1)] | None = 0.25
    """Largest amplitude of a second, later path, as a share of the first. Unset: none."""


class JobSettings(base.Settings):
    learner: LearnerName = "network"
    """What `train` fits and `run` uses. Only the network is shipped."""
    prepare: Prepare = Prepare()
    gather: Gather = Gather()
    train: Train = Train()
    evaluate: Evaluate = Evaluate()
    simulate: Simulate = Simulate()
    text_columns = ("grade", "left_out", "component", "station", "period", "note")

    def citations(self) -> list[str]:
        return [
            "Chai, Kintner, Cleveland, Luo, Maceira and Ammon (2022). Automatic Waveform Quality "
            "Control for Surface Waves Using Machine Learning. Preprint.",
        ]

    def scan_key(self) -> Any:
        return self.learner

    def fetch_needs(self) -> dict[str, Any]:
        """Decoys lie in the noise before P."""
        return {
            "magnitude": (5, 10),
            "distance_deg": self.prepare.distance_deg,
            "channels": ("LH?", "BH?", "HH?"),
            "start": ("origin", -1200),
            "end": ("2.5kmps", 700),
        }
