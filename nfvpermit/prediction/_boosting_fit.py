"""Fits a Forest: scikit-learn's stock gradient boosting, as Tomur and SLOMO use it.

Importing this module needs the `plan` extra.
"""

import math
from collections.abc import Sequence
from typing import Any, Self, cast

import numpy as np
from sklearn import config_context
from sklearn.ensemble import GradientBoostingRegressor

from nfvpermit.prediction._memory import Forest, Input, Split
from nfvpermit.prediction._surface_fit import Array, Columns


class BoostingRegressor:
    """Regresses throughput on the named inputs."""

    def __init__(self, inputs: Sequence[str]) -> None:
        self._inputs = inputs
        self._fitted = GradientBoostingRegressor(random_state=0)

    def fit(self, columns: Columns, target: Array) -> Self:
        """Fit to one array for each input."""
        # Checking the same arguments again for each tree would take longer than growing it.
        with config_context(skip_parameter_validation=True, assume_finite=True):
            self._fitted.fit(self._matrix(columns), target)
        return self

    def predict(self, columns: Columns) -> Array:
        """The fitted throughput for each row."""
        return cast(Array, self._fitted.predict(self._matrix(columns)))

    def export(self) -> Forest:
        """The same function as plain trees."""
        trees = tuple(self._node(stage.tree_, 0) for (stage,) in self._fitted.estimators_)
        return Forest(self._fitted.init_.constant_.item(), trees)

    def _matrix(self, columns: Columns) -> Array:
        return np.column_stack([columns[name] for name in self._inputs])

    def _node(self, tree: Any, index: int) -> Split | float:
        if tree.children_left[index] < 0:
            return float(self._fitted.learning_rate * tree.value[index].item())
        return Split(
            cast(Input, self._inputs[tree.feature[index]]),
            _in_double_precision(float(tree.threshold[index])),
            self._node(tree, tree.children_left[index]),
            self._node(tree, tree.children_right[index]),
        )


def _in_double_precision(threshold: float) -> float:
    """The largest double that passes the test, which scikit-learn makes on rounded singles."""
    below = np.float32(threshold)
    if float(below) > threshold:
        below = np.nextafter(below, np.float32(-np.inf))
    halfway = (float(below) + float(np.nextafter(below, np.float32(np.inf)))) / 2
    return halfway if np.float32(halfway) == below else math.nextafter(halfway, -math.inf)
