"""The keys of the `surface-qc` job."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, model_validator

from seisbatch.jobfile import keys as base
from seisbatch.jobfile.keys import Count, Fraction, KeyGroup, Positive, PositiveRange, Range

LearnerName = Literal["network", "forest", "logistic", "linear_svm", "gaussian_svm", "neighbours"]


class Prepare(KeyGroup):
    """The keys under `prepare`: which records are used, and how they are filtered."""

    distance_deg: PositiveRange = (5, 180)
    """Records outside this range of epicentral distances are rejected."""
    response: Literal["auto", "optional", "none"] = "optional"
    """`optional` removes the response where there is one, and takes samples of unstated units as
    displacement. `auto` rejects those. `none` takes all samples as they are."""
    period_s: PositiveRange = (30, 60)
    """The shortest and longest period of the band-pass that comes before the features are
    computed. It is a causal fourth-order Butterworth filter."""
    min_noise_s: float = Field(default=100, ge=20)
    """A record must begin this long before the surface-wave window."""
    group_periods_s: tuple[Annotated[int, Field(ge=10, le=200)], ...] = (30, 40, 50, 60)
    """Group velocities are measured at these periods."""
    default_magnitude: float = 6
    """The features use this magnitude for an event that has none."""
    default_depth_km: float = 15
    """The features use this depth for an event that has none."""
    max_gap_s: float = Field(default=5, ge=0)
    """Gaps up to this long are bridged. A longer one in the window leaves the component out."""
    reject_glitches: bool = True
    """Give a probability of zero to a waveform with a filled gap, or with a spike or step that is
    comparable in size to its wave train."""

    @model_validator(mode="after")
    def _below_nyquist(self) -> Self:
        if self.period_s[0] < 5:
            raise ValueError("period_s must begin at 5 s or more, since the features are at 1 Hz")
        return self


class Gather(base.Gather):
    """The keys under `gather`: how probabilities become grades."""

    thresholds = ("reject_below", "accept_from")

    reject_below: Fraction = 0.4
    """A waveform with a lower probability than this is graded rejected."""
    accept_from: Fraction = 0.6
    """A waveform with at least this probability is graded accepted. One between `reject_below` and
    this is graded marginal."""
    review_limit: Count | None = None
    """If it is set, it takes the place of `report.review_limit`."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.reject_below > self.accept_from:
            raise ValueError("reject_below must not be above accept_from")
        return self


class Train(base.Train):
    """The keys under `train`, with defaults that suit the small network."""

    seeds: Count = 1
    """How many initialisations are trained. The weights with the lowest held-out loss are kept."""
    epochs: Count = 20
    """The number of passes over the training examples, for each seed."""


class Evaluate(KeyGroup):
    """The keys under `evaluate`: how the learners are compared."""

    learners: tuple[LearnerName, ...] = get_args(LearnerName)
    """The learners to compare. Each is trained on the labelled records of some events, and tested
    on those of the other events."""
    test_share: float = Field(default=0.2, gt=0, lt=1)
    """The share of the events that is held back to test the compared learners."""
    sizes: tuple[Count, ...] = (100, 300, 1000, 3000)
    """The numbers of training examples in the learning curves, which also show the full set."""
    max_examples: Count = 20000
    """The compared learners train on at most this many examples, since the Gaussian SVM's cost
    grows with the square of their number."""


class Simulate(base.Simulate):
    """The keys under `simulate`: the events, noise and faults of simulated records."""

    magnitude: Range = (4.3, 6.8)
    """Magnitudes are drawn uniformly from this range. Against noise from within Peterson's range,
    they set the difficulty."""
    great_events: Fraction = 0
    """Chance that an event's magnitude lies above `simulate.magnitude`, up to 9.5. From magnitude
    7, a rupture lasts so long that it reshapes the trains."""
    distance_deg: PositiveRange = (10, 150)
    """Epicentral distances are drawn uniformly from this range."""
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
    """All keys of the `surface-qc` job."""

    learner: LearnerName = "network"
    """The kind of model that `train` fits and `run` uses. Only the network is shipped."""
    prepare: Prepare = Prepare()
    gather: Gather = Gather()
    train: Train = Train()
    evaluate: Evaluate = Evaluate()
    simulate: Simulate = Simulate()
    text_columns = ("grade", "left_out", "component", "station", "period", "note")

    @property
    def review_limit(self) -> int:
        return self.gather.review_limit or self.report.review_limit

    def citations(self) -> list[str]:
        return [
            "Chai, Kintner, Cleveland, Luo, Maceira and Ammon (2022). Automatic Waveform Quality "
            "Control for Surface Waves Using Machine Learning. Preprint.",
        ]

    def scan_key(self) -> Any:
        return self.learner

    def fetch_needs(self) -> dict[str, Any]:
        """Return what to download. Records start before the origin, for the decoys' noise."""
        return {
            "magnitude": (5, 10),
            "distance_deg": self.prepare.distance_deg,
            "channels": ("LH?", "BH?", "HH?"),
            "start": ("origin", -1200),
            "end": ("2.5kmps", 700),
        }
