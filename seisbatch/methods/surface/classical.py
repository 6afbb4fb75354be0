"""The paper's five other learners, which are fitted by scikit-learn and kept as plain arrays.

Unlike scikit-learn's own objects, arrays open under any later version, and can run no code.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from seisbatch.core.columns import Columns
from seisbatch.methods.surface.learners import Labelled

Arrays = Mapping[str, np.ndarray]

NEIGHBOURS = 5
TREES = 200
#: So many rows are predicted at once, which bounds the size of the matrix of distances.
_BATCH_ROWS = 256


def estimator(kind: str, seed: int) -> Any:
    """Return scikit-learn's unfitted model of this kind, for standardised features."""
    from sklearn import ensemble, linear_model, svm  # slow to import; a scan never needs it

    return {
        "logistic": linear_model.LogisticRegression(max_iter=2000),
        "linear_svm": svm.LinearSVC(C=0.1, dual=False),
        "gaussian_svm": svm.SVC(gamma="auto"),
        "forest": ensemble.RandomForestClassifier(TREES, random_state=seed),
    }[kind]


@dataclass(frozen=True, kw_only=True)
class Classical(Labelled):
    """The `Fitter` of one `kind` of learner, which is any `LearnerName` but the network."""

    kind: str

    @property
    def name(self) -> str:
        return f"surface-{self.kind}"

    @property
    def architecture(self) -> dict[str, Any]:
        return {}

    def fit(self, examples: Columns, seed: int) -> dict[str, np.ndarray]:
        """Return the fitted model as arrays, with the mean and scale of its inputs."""
        inputs, classes = examples["input"], examples["class"]
        arrays = {"mean": inputs.mean(axis=0), "scale": inputs.std(axis=0) + 1e-6}
        inputs = standardised(arrays, inputs)
        if self.kind == "neighbours":
            return arrays | {"points": inputs, "classes": classes}
        fitted = estimator(self.kind, seed).fit(inputs, classes)
        if self.kind == "forest":
            return arrays | _forest_arrays(fitted)
        arrays["intercept"] = fitted.intercept_
        if self.kind == "gaussian_svm":
            arrays |= {
                "points": fitted.support_vectors_.astype("f4"),
                "weights": fitted.dual_coef_[0],
            }
        else:
            arrays["weights"] = fitted.coef_[0]
        return {name: np.ascontiguousarray(values) for name, values in arrays.items()}


def standardised(arrays: Arrays, inputs: np.ndarray) -> np.ndarray:
    """Return the inputs less the training set's mean, and divided by its standard deviation."""
    return (inputs - arrays["mean"]) / arrays["scale"]


def predict(kind: str, arrays: Arrays, inputs: np.ndarray) -> np.ndarray:
    """Return the probability of acceptance for each row of inputs (waveforms, features).

    An SVM gives no probability, so its output is squashed such that its margins are 0.12 and 0.88.
    """
    predictor = _PREDICTORS[kind]
    pieces = np.array_split(standardised(arrays, inputs), -(-len(inputs) // _BATCH_ROWS))
    return np.concatenate([predictor(arrays, piece) for piece in pieces])


def _linear(arrays: Arrays, x: np.ndarray) -> np.ndarray:
    return x @ arrays["weights"] + arrays["intercept"]


def _square_distances(arrays: Arrays, x: np.ndarray) -> np.ndarray:
    points = arrays["points"]
    return np.vecdot(x, x)[:, None] + np.vecdot(points, points) - 2 * x @ points.T


def _gaussian_svm(arrays: Arrays, x: np.ndarray) -> np.ndarray:
    return expit(2 * _linear(arrays, np.exp(-_square_distances(arrays, x) / x.shape[1])))


def _neighbours(arrays: Arrays, x: np.ndarray) -> np.ndarray:
    count = min(NEIGHBOURS, len(arrays["classes"]))
    nearest = np.argpartition(_square_distances(arrays, x), count - 1, axis=1)[:, :count]
    return arrays["classes"][nearest].mean(axis=1)


def _forest_arrays(forest: Any) -> dict[str, np.ndarray]:
    """Return the nodes of all trees, end to end. A leaf is its own child."""
    trees = [member.tree_ for member in forest.estimators_]
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    children = []
    for root, tree in zip(roots, trees, strict=True):
        pairs = np.column_stack([tree.children_left, tree.children_right])
        children.append(root + np.where(pairs < 0, np.arange(len(pairs))[:, None], pairs))
    return {
        "roots": roots,
        "depth": np.array([max(tree.max_depth for tree in trees)]),
        "children": np.concatenate(children).astype(np.int32),
        "feature": np.concatenate([tree.feature for tree in trees]).clip(0).astype(np.int16),
        "threshold": np.concatenate([tree.threshold for tree in trees]),
        "share": np.concatenate([tree.value[:, 0, 1] for tree in trees]).astype("f4"),
        "importance": forest.feature_importances_,
    }


def _forest(arrays: Arrays, x: np.ndarray) -> np.ndarray:
    nodes = np.tile(arrays["roots"], (len(x), 1))
    rows = np.arange(len(x))[:, None]
    for _ in range(min(int(arrays["depth"][0]), len(arrays["share"]))):
        right = x[rows, arrays["feature"][nodes]] > arrays["threshold"][nodes]
        nodes = arrays["children"][nodes, right.astype(int)]
    return arrays["share"][nodes].mean(axis=1, dtype=float)


_PREDICTORS: dict[str, Callable[[Arrays, np.ndarray], np.ndarray]] = {
    "logistic": lambda arrays, x: expit(_linear(arrays, x)),
    "linear_svm": lambda arrays, x: expit(2 * _linear(arrays, x)),
    "gaussian_svm": _gaussian_svm,
    "neighbours": _neighbours,
    "forest": _forest,
}
