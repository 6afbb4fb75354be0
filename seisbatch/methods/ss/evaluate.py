"""Run several pickers on the same labelled records, and say which candidates are right."""

import numpy as np
import torch

from seisbatch.core.columns import Columns, join_columns
from seisbatch.methods.protocol import Windows
from seisbatch.methods.ss.picking import candidates, detection, pickers
from seisbatch.methods.ss.picking.rossnet.learner import RossNetLearner
from seisbatch.methods.ss.picking.rossnet.network import RossNet
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation import truth
from seisbatch.networks.layers import load_network
from seisbatch.networks.weights import Model

#: The `phase` of the rows that hold the paper's own measure: RossNet on one window per record.
WINDOW = "window"


class Evaluator:
    """A function that runs the pickers on labelled windows, and returns a row for each candidate.

    The rows have `row`, `picker`, `phase`, `score`, `offset_s`, `distance_deg` and `residual_s`.
    For SS the residual counts from its label. For a precursor it counts from the label that it
    matches, and is NaN if it matches none. `labelled` is the number of the record's labelled
    precursors, or NaN if its precursors are not labelled.
    """

    def __init__(self, model: Model | None, device: torch.device, settings: JobSettings) -> None:
        names = dict.fromkeys([settings.picker, *settings.evaluate.pickers])
        self.pickers: dict[str, candidates.Picker] = {
            name: pickers.build(name, settings, model, device) for name in names
        }
        self.settings, self.device = settings, device
        self.learner = RossNetLearner(settings)
        self.rossnet: RossNet | None = None
        rossnet_model = pickers.model_of("rossnet", settings, model) if "rossnet" in names else None
        if rossnet_model:
            self.rossnet = load_network(RossNet, rossnet_model).to(device)

    def __call__(self, windows: Windows) -> Columns:
        rows = np.flatnonzero(np.isfinite(windows.mark_s(self.settings.train.label)))
        if not len(rows):
            return {"row": rows}
        windows = windows[rows]
        labels = truth.read(windows, self.settings.train.label)
        parts = [self._scanned(name, windows, labels) for name in self.pickers]
        table = join_columns([*parts, self._one_window(windows)])
        labelled = np.where(labels.complete, np.isfinite(labels.offsets_s).sum(axis=1), np.nan)
        window_rows = table["row"]
        return table | {
            "row": rows[window_rows],
            "labelled": labelled[window_rows],
            "distance_deg": windows.table["distance_deg"][window_rows],
        }

    def _scanned(self, name: str, windows: Windows, labels: truth.Truth) -> Columns:
        """Return one picker's candidates, with their residuals from the labels."""
        family = self.settings.family
        picks = detection.detect(self.pickers[name], windows, self.settings.scan, 0, family).picks
        rows = picks["row"]
        is_ss = picks["phase"] == family.main
        residual = np.where(is_ss, picks["time_s"] - labels.ss_s[rows], np.nan)
        for row in np.unique(rows[~is_ss]):
            precursors = (rows == row) & ~is_ss
            residual[precursors] = truth.match(picks["offset_s"][precursors], labels.offsets_s[row])
        return {
            "row": rows,
            "picker": np.full(len(rows), name, object),
            "phase": picks["phase"],
            "offset_s": picks["offset_s"],
            "score": np.fmax(picks["probability"], picks["quality"]),
            "residual_s": residual,
        }

    @torch.inference_mode()
    def _one_window(self, windows: Windows) -> Columns:
        """Return RossNet's error on one upright window of each record, as the paper measures it."""
        examples = self.learner.examples(windows, None)
        count = len(examples["row"])
        if self.rossnet is None or not count:
            return {}
        predicted = self.rossnet(torch.from_numpy(examples["input"]).to(self.device)).cpu().numpy()
        return {
            "row": examples["row"],
            "picker": np.full(count, "rossnet", object),
            "phase": np.full(count, WINDOW, object),
            "residual_s": (predicted - examples["time_s"]).astype(float),
        }
