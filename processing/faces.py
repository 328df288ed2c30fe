"""Means of the pointings at each target, free of the instrument's axis errors and of drift."""

from dataclasses import dataclass

import numpy as np

from .units import ARCSEC, MM, wrap

SUSPECT_SIGMAS = 4.0
BLUNDER_SIGMAS = 6.0
# Less than this is a structure swaying between the faces: it widens the sigma, and is kept.
SMALLEST_BLUNDER = 2.0 * MM
_ANOTHER_SURFACE = 50 * MM  # one of two beams went past the edge

# Collimation, tilting axis, the circle's own face difference, index error, and drift in a round:
# how large each may plausibly be, and how well an earlier round knows it.
_PLAUSIBLE = np.array([600, 100, 100, 600, 30]) * ARCSEC
_REMEMBERED = np.array([1.5, 1.5, 0.1, 1.5, 30]) * ARCSEC
_ERRORS = len(_PLAUSIBLE)
_FEWEST_PAIRS = 3


@dataclass(frozen=True)
class FaceMeans:
    """By target: direction, zenith angle and distance, as face I would read them."""

    values: np.ndarray  # (targets, 3)
    pointings: np.ndarray  # how many went into the mean
    both_faces: np.ndarray
    disagreement: np.ndarray  # (targets, 3) the sigma that a poor agreement implies, else 0
    unbalanced: np.ndarray  # (targets, 3) the sigma that axis errors add to a mean of one face
    blunder: np.ndarray  # how far, in metres, the pointings disagree beyond use; else 0
    scatter: np.ndarray  # (3, 2) squared deviations in stated sigmas, and their freedom
    axis_errors: np.ndarray | None  # if this round measured them
    drift: float | None  # the turn of the circle from the first pointing to the last

    @property
    def collimation(self) -> float | None:
        return None if self.axis_errors is None else float(self.axis_errors[[0, 2]].sum())

    @property
    def index_error(self) -> float | None:
        return None if self.axis_errors is None else float(self.axis_errors[3])


def face_means(
    target: np.ndarray,
    pointings: np.ndarray,
    seconds: np.ndarray,
    sigmas: np.ndarray,
    remembered: np.ndarray | None = None,
    commanded: np.ndarray | None = None,
) -> FaceMeans:
    """`pointings` and `sigmas` have a row for each pointing; `target` numbers them from 0.

    The `remembered` axis errors serve a round that has too few pairs of faces to measure them.
    `commanded` pointings, at a surface, read back the angles that were asked for, and their two
    beams hit different spots; their plain mean is right, and they say nothing of the errors.
    """
    targets = int(target.max()) + 1
    side = np.where(pointings[:, 1] > np.pi, -1.0, 1.0)
    values = pointings.copy()
    values[side < 0, 0] += np.pi
    values[side < 0, 1] = 2 * np.pi - values[side < 0, 1]
    first = np.zeros(targets)
    first[target] = values[:, 0]
    values[:, 0] = first[target] + wrap(values[:, 0] - first[target])

    effects = _effects(values[:, 1], side, seconds)
    aimed = np.ones(len(target), bool) if commanded is None else ~commanded
    effects[~aimed] = 0
    metres = np.column_stack([values[:, 2] * np.sin(values[:, 1]), values[:, 2], side * side])
    kept, prior = np.ones(len(target), bool), _PLAUSIBLE
    pairs = np.sum(np.abs(np.bincount(target, side * aimed)) < np.bincount(target, aimed))
    if remembered is not None and pairs < _FEWEST_PAIRS:
        values, prior = values - effects[:, :, :-1] @ remembered, _REMEMBERED
    fit = _Fit(target, values, effects * prior, sigmas, kept, aimed)
    blunder = np.zeros(targets)
    if not aimed.all():
        apart = 2 * np.abs(values[:, 2] - fit.means[target, 2])
        np.maximum.at(blunder, target, apart * ~aimed * (apart > _ANOTHER_SURFACE))
    # Against the stated sigmas, since a blunder that drags the errors along also widens the spread.
    if fit.in_sigmas.max() > SUSPECT_SIGMAS:
        fit = _robust(fit)
        # Pointings are set aside worst first, for as long as a majority is left to trust.
        while (bad := (fit.size > BLUNDER_SIGMAS) & (abs(fit.apart) * metres > SMALLEST_BLUNDER)).any():
            worst = np.where(bad, fit.size, 0).max(axis=1)
            of_target = np.zeros(targets)
            np.maximum.at(of_target, target, worst)
            culprits = np.flatnonzero((worst > 0) & (worst == of_target[target]))
            culprits = culprits[np.unique(target[culprits], return_index=True)[1]]
            hopeless = culprits[fit.count[target[culprits]] <= 2]
            blunder[target[hopeless]] = (abs(fit.apart) * metres)[hopeless].max(axis=1, initial=0)
            kept[culprits] = False
            fit = _robust(_Fit(*fit.inputs))

    disagreement = np.zeros((targets, 3))
    if (suspect := fit.size > SUSPECT_SIGMAS).any():
        np.maximum.at(disagreement, target, abs(fit.apart) * suspect / fit.count[target, None])
    both_faces = np.abs(np.bincount(target, side * kept)) < fit.count
    errors = fit.errors * prior
    # With no pairs and no memory, the instrument's own corrections are all there is to trust.
    unbalanced = fit.mean_sigmas() * bool(pairs or remembered is not None)
    return FaceMeans(
        fit.means, fit.count, both_faces, disagreement, unbalanced, blunder, fit.scatter(),
        errors[:-1] if pairs >= _FEWEST_PAIRS else None,
        float(errors[-1]) if np.ptp(seconds) > 0 and fit.count.max() > 1 else None,
    )  # fmt: skip


def _effects(zenith: np.ndarray, side: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """What each of the errors adds to each pointing."""
    effects = np.zeros((len(side), 3, _ERRORS))
    effects[:, 0, 0] = side / np.maximum(np.sin(zenith), 1e-3)
    effects[:, 0, 1] = effects[:, 0, 0] * np.cos(zenith)
    effects[:, 0, 2] = effects[:, 1, 3] = side
    effects[:, 0, 4] = (seconds - seconds.mean()) / max(np.ptp(seconds), 1e-9)
    return effects


class _Fit:
    """The errors, in their prior sigmas, from how the pointings at one target differ from each other."""

    def __init__(
        self,
        target: np.ndarray,
        values: np.ndarray,
        effects: np.ndarray,
        sigmas: np.ndarray,
        kept: np.ndarray,
        aimed: np.ndarray,
        trust: np.ndarray | None = None,
    ) -> None:
        self.inputs = target, values, effects, sigmas, kept, aimed
        self.count = np.bincount(target, kept)
        stacked = np.concatenate([effects, values[:, :, None]], axis=2)
        places = (stacked[0].size * target[:, None] + np.arange(stacked[0].size)).ravel()
        sums = np.bincount(places, (stacked * kept[:, None, None]).ravel())
        means = sums.reshape(-1, 3, _ERRORS + 1) / self.count[:, None, None]
        within = (stacked - means[target]) * (kept & aimed)[:, None, None]
        rows = (within / sigmas[:, :, None]).reshape(-1, _ERRORS + 1)
        normals = rows.T @ (rows if trust is None else rows * trust.reshape(-1, 1))
        self._cofactors = np.linalg.inv(normals[:-1, :-1] + np.eye(_ERRORS))
        self.errors = self._cofactors @ normals[:-1, -1]
        self._mean_effects = means[:, :, :-1]
        self.means = means[:, :, -1] - self._mean_effects @ self.errors
        deviation = within[:, :, -1] - within[:, :, :-1] @ self.errors
        count = self.count[target, None]
        self.apart = deviation * count / np.maximum(count - 1, 1)  # from the mean of the others
        self.in_sigmas = np.sqrt(deviation * self.apart) / sigmas
        self._repeated = kept & aimed & (count[:, 0] > 1)
        self._spread = np.ones(3)
        if self.in_sigmas.max() > SUSPECT_SIGMAS and self._repeated.sum() >= 8:
            # An instrument that is noisier than stated is no reason to reject its readings.
            self._spread = np.maximum(1.4826 * np.median(self.in_sigmas[self._repeated], axis=0), 1)
        self.size = self.in_sigmas / self._spread

    def mean_sigmas(self) -> np.ndarray:
        effects = self._mean_effects[:, :, :-1]
        return np.sqrt(np.maximum(np.sum(effects @ self._cofactors[:-1, :-1] * effects, axis=2), 0))

    def scatter(self) -> np.ndarray:
        count = self.count[self.inputs[0], None]
        share = (count - 1) / count * self._repeated[:, None] * (self.size <= SUSPECT_SIGMAS)
        spent = 1 - np.diag(self._cofactors)
        freedom = share.sum(axis=0) - [spent.sum() - spent[3], spent[3], 0]
        return np.column_stack([(self.in_sigmas**2 * share).sum(axis=0), np.maximum(freedom, 0)])


def _robust(fit: _Fit) -> _Fit:
    """The fit again, with the axis errors taken from the targets that agree about them."""
    target, _, effects, sigmas, _, aimed = fit.inputs
    # A blunder drags the errors of a plain fit along, so start from the median face difference.
    side = np.sign(effects[:, 1, 3:4])
    signed = (fit.apart + effects @ fit.errors * 2) * side
    repeated = aimed & (fit.count[target] > 1)
    typical = np.median(signed[repeated], axis=0) if repeated.any() else 0
    trust = 1 / np.maximum(np.abs(signed - typical) / sigmas / SUSPECT_SIGMAS, 1) ** 2
    for _ in range(4):
        fit = _Fit(*fit.inputs, trust)
        trust = 1 / np.maximum(fit.size / 3, 1) ** 4
    return fit
