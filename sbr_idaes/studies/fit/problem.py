"""All experiments of a fit as one weighted least-squares problem."""

import math
from collections.abc import Mapping

import numpy as np

from sbr_idaes.errors import InputError, unknown_name
from sbr_idaes.numerics.integration import IntegrationError
from sbr_idaes.numerics.multistart import typical_sizes
from sbr_idaes.numerics.templates import Array
from sbr_idaes.studies.fit.experiment import Unknown, Weights
from sbr_idaes.studies.fit.trial import Trial

MAX_UNKNOWNS = 200
RELATIVE_FLOOR = 0.05
"""Under relative weights, a value below this share of its quantity's highest counts as that share."""


class Problem:
    """`places[k]` says where the unknowns of trial k lie among all."""

    def __init__(self, trials: list[Trial], weights: Weights | None) -> None:
        self.trials = trials
        by_name: dict[str, Unknown] = {}
        for trial in trials:
            for unknown in trial.unknowns:
                by_name.setdefault(unknown.name, unknown)
        own = {f"{trial.name}.{key}" for trial in trials for key in trial.experiment.estimate}
        self.unknowns = sorted(by_name.values(), key=lambda unknown: unknown.name in own)
        self.names = [unknown.name for unknown in self.unknowns]
        self.places = [[self.names.index(unknown.name) for unknown in trial.unknowns] for trial in trials]
        self.first, self.low, self.high = (
            np.array([getattr(unknown, key) for unknown in self.unknowns]) for key in ("value", "low", "high")
        )
        self._weigh({} if weights is None else weights)
        self.data = np.concatenate([(np.sqrt(t.weights) * t.values)[t.weights > 0] for t in trials])
        self.norm = float(np.linalg.norm(self.data)) or 1.0
        if not 1 <= len(self.unknowns) <= MAX_UNKNOWNS:
            raise InputError(f"study.estimate: name 1 to {MAX_UNKNOWNS} things to estimate.")
        if len(self.data) <= len(self.unknowns):
            raise InputError(
                f"study.estimate: {len(self.unknowns)} estimates need more observations than the "
                f"{len(self.data)} that the data hold. A run's first row and empty cells do not count."
            )

    def _weigh(self, weights: Weights) -> None:
        pooled: dict[str, Array] = {}
        for trial in self.trials:
            for k, name in enumerate(trial.observed):
                pooled[name] = np.append(pooled.get(name, []), trial.values[trial.weights[:, k] > 0, k])
        if isinstance(weights, str) and weights not in ("scaled", "relative"):
            raise unknown_name("study.weights", "rule", weights, ["scaled", "relative"])
        common = {} if isinstance(weights, str) else weights
        _check_weights(common, list(pooled), "study.weights")
        for trial in self.trials:
            _check_weights(trial.experiment.weights, trial.observed, f"{trial.place}.weights")
            for k, name in enumerate(trial.observed):
                peak = np.abs(pooled[name]).max(initial=0.0) or 1.0
                if weights == "scaled":
                    trial.weights[:, k] /= peak**2
                elif weights == "relative":
                    trial.weights[:, k] /= np.fmax(np.abs(trial.values[:, k]), RELATIVE_FLOOR * peak) ** 2
                trial.weights[:, k] *= trial.experiment.weights.get(name, common.get(name, 1.0))

    def sizes(self, point: Array) -> Array:
        """The size of each unknown near a point. One that has shrunk to nothing keeps some."""
        return np.maximum(np.abs(point), 1e-2 * typical_sizes(self.first, self.low, self.high))

    def residuals(self, point: Array, derivatives: bool = False) -> tuple[Array, Array | None]:
        """Weighted, predicted less measured, and their Jacobian if asked for."""
        found, jacobian, sizes = [], [], self.sizes(point)
        for trial, own in zip(self.trials, self.places, strict=True):
            predicted, slopes = trial.predict(point[own], sizes[own] if derivatives else None)
            used = trial.weights > 0
            roots = np.sqrt(trial.weights[used])
            found.append(roots * predicted[used])
            if slopes is not None:
                jacobian.append(np.zeros((len(roots), len(point))))
                jacobian[-1][:, own] = roots[:, None] * slopes[used]
        if not all(np.all(np.abs(part) < 1e100) for part in found + jacobian):
            raise IntegrationError("A measured quantity has no finite value in the model.")
        return np.concatenate(found) - self.data, np.vstack(jacobian) if derivatives else None

    def linearised(self, point: Array) -> tuple[Array, Array]:
        residuals, jacobian = self.residuals(point, True)
        assert jacobian is not None
        return residuals, jacobian


def _check_weights(weights: Mapping[str, float], known: list[str], place: str) -> None:
    for name, weight in weights.items():
        if name not in known:
            raise unknown_name(place, "measured quantity", name, known)
        if not 0 <= weight < math.inf:
            raise InputError(f"{place}.{name}: a weight must be zero or more, not {weight:g}.")
