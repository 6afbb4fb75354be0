"""Run several pickers on the same labelled records, and say which candidates are right."""

import numpy as np
import torch

from seisbatch.core.columns import Columns, join_columns
from seisbatch.methods.protocol import Windows
from seisbatch.methods.ss.picking import candidates, pickers
from seisbatch.methods.ss.picking.rossnet.learner import RossNetLearner
from seisbatch.methods.ss.picking.rossnet.network import RossNet
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.methods.ss.simulation import truth
from seisbatch.networks.layers import load_network
from seisbatch.networks.weights import Model

#: The `phase` of the rows that hold the paper's own measure: RossNet on one window per record.
WINDOW = "window"


class Evaluator:
    """Rows have `picker`, `phase`, `score`, `offset_s`, `distance_deg`, and `residual_s`.

    For SS the residual is from its label; for a precursor it is from the label that it matches, or
    NaN. `labelled` counts the record's precursors, and is NaN if they are not labelled.
    """

    def __init__(self, model: Model | None, device: torch.device, settings: JobSettings) -> None:
        names = dict.fromkeys([settings.picker, *settings.evaluate.pickers])
        self.pickers: dict[str, candidates.Picker] = {
            name: pickers.build(name, settings, model, device) for name in names
        }
        self.settings, self.device = settings, device
        self.learner, self.rossnet = RossNetLearner(settings), None
        if "rossnet" in names and (own := pickers.model_of("rossnet", settings, model)):
            self.rossnet = load_network(RossNet, own).to(device)

    def __call__(self, windows: Windows) -> Columns:
        rows = np.flatnonzero(np.isfinite(windows.mark_s(self.settings.train.label)))
        if not len(rows):
            return {"row": rows}
        windows = windows[rows]
        known = truth.read(windows, self.settings.train.label)
        parts = [self._scanned(name, windows, known) for name in self.pickers]
        table = join_columns([*parts, self._one_window(windows)])
        labelled = np.where(known.complete, np.isfinite(known.offsets_s).sum(axis=1), np.nan)
        own = table["row"]
        return table | {
            "row": rows[own],
            "labelled": labelled[own],
            "distance_deg": windows.table["distance_deg"][own],
        }

    def _scanned(self, name: str, windows: Windows, known: truth.Truth) -> Columns:
        family = self.settings.family
        picks = candidates.detect(self.pickers[name], windows, self.settings.scan, 0, family).picks
        rows, is_ss = picks["row"], picks["phase"] == family.main
        residual = np.where(is_ss, picks["time_s"] - known.ss_s[rows], np.nan)
        for row in np.unique(rows[~is_ss]):
            own = (rows == row) & ~is_ss
            residual[own] = truth.match(picks["offset_s"][own], known.offsets_s[row])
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
        examples = self.learner.examples(windows, None)
        if self.rossnet is None or not (count := len(examples["row"])):
            return {}
        predicted = self.rossnet(torch.from_numpy(examples["input"]).to(self.device)).cpu().numpy()
        return {
            "row": examples["row"],
            "picker": np.full(count, "rossnet", object),
            "phase": np.full(count, WINDOW, object),
            "residual_s": (predicted - examples["time_s"]).astype(float),
        }
