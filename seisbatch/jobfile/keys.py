"""Job settings that every method shares. A method adds its own to these."""

from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator


def _ascending(pair: tuple[float, float]) -> tuple[float, float]:
    if not pair[0] < pair[1]:
        raise ValueError("the first value must be below the second")
    return pair


def _positive(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] <= 0:
        raise ValueError("both values must be above zero")
    return pair


# These types of keys check their own values.
Range = Annotated[tuple[float, float], AfterValidator(_ascending)]
PositiveRange = Annotated[Range, AfterValidator(_positive)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0)]


class KeyGroup(BaseModel):
    """The base class of a group of job keys, such as those under `prepare`.

    Each field is a key, and the docstring under the field is what `seisbatch keys` prints for it.
    Unknown keys are refused, and so are infinite numbers and NaN. An instance cannot be changed.

    >>> class Prepare(KeyGroup):
    ...     band_hz: PositiveRange = (0.5, 2.0)
    ...     "The corners of the band-pass filter."
    >>> Prepare(band_hz=[1, 4]).band_hz
    (1.0, 4.0)
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class Compute(KeyGroup):
    """The keys under `compute`, which say how the hardware is used."""

    device: Literal["auto", "cpu", "cuda"] = "auto"
    """Where networks run. `auto` takes a GPU if there is one."""
    batched: bool = True
    """Filter the records of a work unit together, on the device. If false, they are filtered one by
    one on the CPU."""
    threads: Count | None = None
    """Threads per rank. Unset: `OMP_NUM_THREADS`, or else the rank's share of the CPUs."""
    batch_size: Count = 32
    """How many windows are scanned at once. On a GPU it is 512 unless you set it. It is halved
    whenever the device runs out of memory."""
    join_units: bool | None = None
    """Scan the windows of several work units together, and prepare the next ones meanwhile. Unset:
    only on a GPU."""

    def batch_size_on(self, device_type: str) -> int:
        """Return how many windows are scanned at once on a `cpu` or on `cuda`."""
        if device_type == "cuda" and "batch_size" not in self.model_fields_set:
            return 512
        return self.batch_size

    def joins_units_on(self, device_type: str) -> bool:
        """Return whether units are joined into batches on a `cpu` or on `cuda`."""
        return device_type != "cpu" if self.join_units is None else self.join_units


class Train(KeyGroup):
    """The keys under `train`, for a method that learns its model."""

    seed: Seed = 0
    """The random seed of the split into training and held-out events, of the examples, and of the
    first initialisation."""
    seeds: Count = 5
    """How many initialisations are trained. The weights with the lowest held-out loss are kept."""
    epochs: Count = 40
    """Passes over the examples, for each seed."""
    batch_size: Count = 128
    """Examples per step, over all ranks together."""
    least_per_gpu: Count = 64
    """On GPUs, the batch is enlarged until each rank has this many examples. The learning rate then
    grows by the square root of that enlargement."""
    learning_rate: Positive = 1e-3
    """The step size of the Adam optimiser."""
    schedule: Literal["constant", "cosine"] = "cosine"
    """`cosine` warms the learning rate up, then lowers it to zero by the last epoch. `constant`
    leaves it as it is."""
    held_out: float = Field(default=0.1, gt=0, lt=1)
    """Share of the events kept out of training."""
    patience: Count | None = 10
    """Stop a seed after this many epochs without a lower held-out loss. Unset: never."""
    mixed_precision: bool = True
    """On GPUs, train with 16-bit arithmetic."""
    bfloat16_on_cpu: bool = False
    """On CPUs, train with 16-bit arithmetic. That is quicker only where they have AMX or AVX-512
    BF16."""
    store_half: bool = False
    """Store the weight matrices in 16 bits, which halves the file."""
    sizes: tuple[Count, ...] = ()
    """Also train a model on each of these numbers of examples, for the curve of accuracy against
    training size."""
    checkpoint_s: Positive = 600
    """Seconds between checkpoints within an epoch. Each epoch also ends with one."""


class Simulate(KeyGroup):
    """The keys under `simulate`, for making labelled records."""

    seed: Seed = 0
    """The random seed. The same seed and settings give the same archive."""
    records_per_event: Count = 32
    """How many stations record each simulated event."""
    planted: Fraction = 0.5
    """With --background: the share of the records that get an arrival. The rest stay empty."""
    wavelet: Literal["simulated", "own", "both"] = "both"
    """With --background: plant simulated pulses, the record's own main phase where it has a clear
    one, or either at random."""
    stretch: float = Field(default=1, ge=1, le=3)
    """With --background: for variety in training, stretch or squeeze real noise and pulses in time
    by up to this factor."""
    real_share: float = Field(default=1, gt=0, le=1)
    """With --background: the share of the records that are built on real backgrounds. The rest are
    wholly simulated."""
    half: Literal["first", "second"] | None = None
    """With --background: use only this half of the background's events or, if they are few, of its
    stations."""


class Decoys(KeyGroup):
    """The keys under `decoys`, for the searches that measure how many picks are false."""

    count: int = Field(default=2, ge=0, le=8)
    """Each record is also searched in up to this many places where the phase cannot be, which
    shows how many picks are false. 0 turns that off."""


class Gather(KeyGroup):
    """The keys under `gather` that all methods share. A subclass adds a method's thresholds."""

    accept_by: Literal["auto", "q_value", "threshold"] = "auto"
    """`q_value` accepts picks by their q-values, and `threshold` by the threshold on their score.
    `auto` accepts by q-value, and also those picks that pass the threshold if they outscore every
    decoy or have under 20 decoys. If this is unset, a job that sets `max_q_value` or a threshold is
    judged by that alone."""
    max_q_value: Fraction | None = None
    """Accept picks up to this q-value: 0.05 lets about one in twenty be false. If it is not set,
    the limit is 0.1."""

    #: These keys set a threshold on a pick's score. If a method names none, `accept_by` defaults to
    #: `threshold` instead of `auto`.
    thresholds: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _infer_accept_by(cls, values: Any) -> Any:
        """Where a job leaves `accept_by` unset, choose it by the limits that the job does set."""
        if not isinstance(values, dict) or "accept_by" in values:
            return values
        if values.get("max_q_value") is not None:
            return values | {"accept_by": "q_value"}
        if values.keys() & {"max_q_value", *cls.thresholds} or not cls.thresholds:
            return values | {"accept_by": "threshold"}
        return values


#: One or more network, station or channel codes, which may hold wildcards.
def _as_codes(value: Any) -> Any:
    """Read codes as users write them: one alone, several with commas, or digits without quotes."""
    values = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(one, bool) for one in values):
        raise ValueError('YAML takes NO, ON and the like for true or false; quote it, as in ["NO"]')
    texts = (str(one) if isinstance(one, int) else one for one in values)
    if not all(isinstance(one, str | int) for one in values):
        return value
    return [code.upper() for text in texts for code in text.replace(",", " ").split()]


def _whole_channels(patterns: tuple[str, ...]) -> tuple[str, ...]:
    """Read a band and an instrument code, such as BH, as all their components."""
    patterns = tuple(f"{one}?" if len(one) == 2 and "*" not in one else one for one in patterns)
    if any(len(one) != 3 and "*" not in one for one in patterns):
        raise ValueError("a channel has three letters, as in BHZ or BH?")
    return patterns


def _on_the_globe(region: tuple[float, float, float, float]) -> tuple[float, float, float, float]:
    south, north, west, east = region
    if not -90 <= south < north <= 90 or max(abs(west), abs(east)) > 360 or west == east:
        raise ValueError(
            "it must be [south, north, west, east], with south below north and both within ±90"
        )
    return region


Codes = Annotated[
    tuple[Annotated[str, Field(pattern=r"^[\w*?-]+$")], ...],
    Field(min_length=1),
    BeforeValidator(_as_codes),
]
Region = Annotated[tuple[float, float, float, float], AfterValidator(_on_the_globe)]


class Fetch(KeyGroup):
    """The keys under `fetch`, which say what is downloaded.

    Those that a job does not set follow from its `prepare` keys; see `Settings.fetch_settings`.
    """

    magnitude: Range = (5.5, 10)
    """Events of these magnitudes are fetched."""
    depth_km: Range = (-10, 800)
    """Events at these depths are fetched. Unless it is set, they are the depths that `prepare`
    accepts."""
    distance_deg: Range = (0, 180)
    """Stations at these distances are fetched. Unless it is set, they are the distances that
    `prepare` accepts."""
    region: Region | None = None
    """Only events within [south, north, west, east], in degrees, are fetched. It may cross 180°."""
    bounce_region: Region | None = None
    """Only paths whose middle lies within [south, north, west, east] are fetched. That is where SS,
    PP, PcP and PmP reflect."""
    cell_deg: Annotated[float, Field(gt=0, le=90)] | None = None
    """If set, each event gets only one station in each cell of this width."""
    networks: Codes = ("*",)
    """The codes of the networks to fetch, with * and ? as wildcards."""
    stations: Codes = ("*",)
    """The codes of the stations to fetch, with * and ? as wildcards."""
    channels: Annotated[Codes, AfterValidator(_whole_channels)] = ("BH?", "HH?")
    """Patterns of channel codes, in order of preference. Each station gives the channels of the
    first pattern for which it has all components, and data."""
    start: tuple[str, float] = ("origin", -600)
    """Where a waveform begins, as [reference, seconds after it]. The reference is `origin`, a TauP
    phase, or a speed such as 2.5kmps. Unless it is set, the waveform holds all that the job uses,
    decoys included."""
    end: tuple[str, float] = ("origin", 3600)
    """Where a waveform ends, as [reference, seconds after it]. The reference is `origin`, a TauP
    phase, or a speed such as 2.5kmps. Unless it is set, the waveform holds all that the job uses,
    decoys included."""
    connections: Annotated[int, Field(ge=1, le=5)] = 1
    """How many requests each centre is sent at once. Some centres allow only one."""
    eida_tokens: dict[str, Path] = Field(default_factory=dict)
    """The file of an EIDA token for each centre that may be sent it, as {GEOFON: ~/.eidatoken}."""
    tries: Count = 6
    """How many times a request is tried before it is listed as failed."""
    pause_s: Positive = 2
    """The pause before the second try of a request. Each further pause is three times as long."""
    timeout_s: Positive = 300
    """How long the data centre may stay silent before a try counts as failed."""


def cite_models(*names: str) -> list[str]:
    """Return a citation for each Earth model, for use in `Settings.citations`.

    Args:
        names: Names of Earth models, or paths of their files.

    Returns:
        The reference for PREM or iasp91, and for any other model a sentence that names it.

    >>> cite_models("models/ak135.tvel")
    ['The Earth model ak135.tvel.']
    """
    citations = {
        "prem": "PREM: Dziewonski and Anderson (1981). Phys. Earth Planet. Inter. 25, 297-356.",
        "iasp91": "iasp91: Kennett and Engdahl (1991). Geophys. J. Int. 105, 429-465.",
    }
    return [
        citations.get(name.lower(), f"The Earth model {name.rpartition('/')[2]}.") for name in names
    ]


class Report(KeyGroup):
    """The keys under `report`."""

    formats: list[Literal["pdf", "svg"]] = Field(default=[])
    """Each figure is saved as PNG, and also in these formats."""
    review_limit: Count = 200
    """review.html holds at most this many picks, and a fifth as many beams or stacks."""


class Settings(KeyGroup):
    """All keys of a job. A method subclasses this, adds its own keys, and may override the hooks.

    A stored result is made again only when a key that can change it has changed. `prepare_key` and
    `scan_key` say which keys those are.

    >>> class JobSettings(Settings):
    ...     def fetch_needs(self):
    ...         return {"distance_deg": (30, 90), "magnitude": (6, 10)}
    >>> settings = JobSettings(method="example", fetch={"magnitude": (7, 8)})
    >>> settings.fetch_settings().distance_deg, settings.fetch_settings().magnitude
    ((30.0, 90.0), (7.0, 8.0))
    >>> settings.prepare_key()
    ['example', {}, 2]
    """

    method: str
    """The method: ss, onset, pmp, surface, or one that another package adds."""
    compute: Compute = Compute()
    report: Report = Report()
    fetch: Fetch = Fetch()
    prepare: KeyGroup = KeyGroup()
    scan: KeyGroup = KeyGroup()
    decoys: Decoys = Decoys()
    train: Train = Train()
    simulate: Simulate = Simulate()

    #: These columns of the method hold text, and are read as text even if it looks like a number.
    text_columns: ClassVar[tuple[str, ...]] = ()
    #: Each of these assignments, such as `picker=rossnet`, chooses a network that no bundled job
    #: uses by default. `doctor --full` tries them too.
    other_networks: ClassVar[tuple[str, ...]] = ()

    @property
    def review_limit(self) -> int:
        """Return how many picks review.html holds at most."""
        return self.report.review_limit

    def citations(self) -> list[str]:
        """Return the papers and models that the method rests on, with these settings.

        Returns:
            One string for each, which the report lists under "What to cite". By default, none.
        """
        return []

    def fetch_needs(self) -> dict[str, Any]:
        """Return the method's own defaults for the keys under `fetch`.

        Returns:
            Values by the name of their key, such as `distance_deg`. By default, none.
        """
        return {}

    def fetch_settings(self) -> Fetch:
        """Return the keys under `fetch`, with `fetch_needs` filling in those that the job omits."""
        return Fetch(**self.fetch_needs() | self.fetch.model_dump(exclude_unset=True))

    def locate_model(self, path: Path) -> Path:
        """Return the file or folder that `--model` means. By default it is the `path` itself."""
        return path

    def prepare_key(self) -> Any:
        """Return all settings that can change a record's windows or its decoys.

        Override this if a key outside `prepare` can change them too.

        Returns:
            Plain JSON values. When they change, the records are prepared and scanned again.
        """
        return [self.method, self.prepare.model_dump(mode="json"), self.decoys.count]

    def scan_key(self) -> Any:
        """Return all further settings that can change what the detector finds in a window.

        Override this if a key outside `scan` can change that too.

        Returns:
            Plain JSON values. When they change, the windows are scanned again.
        """
        return self.scan.model_dump(mode="json")
