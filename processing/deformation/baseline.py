"""What displacements are measured from: each mark's mean over its first good epochs."""

from dataclasses import dataclass, replace

import numpy as np

_OUTLIER_SIGMAS = 4.5


@dataclass(frozen=True)
class Baseline:
    """Arrays by mark. Components are counted apart, since levelling gives heights alone.

    Only each mark's own error is kept. The errors that the baseline's marks share have the same
    pattern as those of any later epoch, and are allowed for there.
    """

    position: np.ndarray  # (marks, 3) provisional until complete; NaN before the first epoch
    own: np.ndarray  # (marks, 3, 3) the mean covariance of one sample
    factors: np.ndarray  # (marks, 3) the variance factors behind it
    used: np.ndarray  # (marks, 3) samples in the mean
    complete: np.ndarray  # (marks, 3)
    samples: np.ndarray  # (marks, 3, epochs) kept until complete
    since: np.ndarray  # (marks) the first epoch sampled, or 0
    held: np.ndarray  # (marks, 3) the displacement carried over from an earlier prism
    held_covariance: np.ndarray  # (marks, 3, 3)
    former: np.ndarray  # (marks, 3) the origin of the first prism, for a carried series; else NaN

    @classmethod
    def blank(cls, marks: int) -> "Baseline":
        return cls(
            position=np.full((marks, 3), np.nan),
            own=np.zeros((marks, 3, 3)),
            factors=np.ones((marks, 3)),
            used=np.zeros((marks, 3), int),
            complete=np.zeros((marks, 3), bool),
            samples=np.full((marks, 3, 0), np.nan),
            since=np.zeros(marks, int),
            held=np.zeros((marks, 3)),
            held_covariance=np.zeros((marks, 3, 3)),
            former=np.full((marks, 3), np.nan),
        )

    @property
    def carried(self) -> np.ndarray:
        return np.asarray(~np.isnan(self.former).all(axis=1))

    @property
    def remounted(self) -> np.ndarray:
        """How far each carried prism is mounted from where the first one was."""
        return np.nan_to_num(self.origins - self.former)

    @property
    def origins(self) -> np.ndarray:
        """A carried series goes on at once; any other waits for its baseline."""
        return np.where(self.complete | self.carried[:, None], self.position - self.held, np.nan)

    def covariance(self, sight_axes: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Each position's own covariance, widened if the site has since proved noisier."""
        root = np.sqrt(np.maximum(self.used, 1))
        own = self.own / root[:, :, None] / root[:, None, :]
        if (factors > self.factors).any():
            widening = np.sqrt(np.maximum(factors / self.factors, 1))
            stretch = sight_axes.swapaxes(1, 2) @ (sight_axes * widening[:, :, None])
            own = stretch @ own @ stretch
        return own

    def wants(self, positions: np.ndarray) -> np.ndarray:
        return ~np.isnan(positions) & ~self.complete

    def sampled(
        self, epoch: int, positions: np.ndarray, own: np.ndarray, whole: np.ndarray,
        factors: np.ndarray, epochs: int,
    ) -> "Baseline":  # fmt: skip
        """With one more epoch. `own` is what a sample adds; `whole` judges it against the others."""
        wanted = self.wants(positions)
        if not wanted.any():
            return self
        room = np.full((*wanted.shape, max(epochs - self.samples.shape[2], 0)), np.nan)
        samples = np.concatenate([self.samples, room], axis=2)
        taken = np.sum(~np.isnan(samples), axis=2)
        mark, axis = np.nonzero(wanted)
        samples[mark, axis, np.minimum(taken[wanted], samples.shape[2] - 1)] = positions[wanted]
        taken += wanted

        rows = wanted.any(axis=1)
        share = (rows / np.maximum(taken.max(axis=1), 1))[:, None]
        both = wanted[:, :, None] & wanted[:, None, :]
        position, used = self.position.copy(), self.used.copy()
        sigma = np.sqrt(np.maximum(np.einsum("nii->ni", whole), 0))
        position[wanted], used[wanted] = _robust_mean(samples[wanted], sigma[wanted])
        complete = self.complete | (taken >= epochs)
        samples[complete] = np.nan
        return replace(
            self,
            position=position,
            own=self.own + both * share[:, :, None] * (own - self.own),
            factors=self.factors + share * (factors - self.factors),
            used=used,
            complete=complete,
            samples=samples if not np.isnan(samples).all() else samples[:, :, :0],
            since=np.where(rows & (self.since == 0), epoch, self.since),
        )


def _robust_mean(samples: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means of rows, without any sample far from the median: a blunder would stay for ever."""
    count = np.sum(~np.isnan(samples), axis=1)
    median = np.sort(samples, axis=1)[np.arange(len(count)), (count - 1) // 2]
    offsets = samples - median[:, None]
    limit = np.where(count > 2, _OUTLIER_SIGMAS * np.sqrt(2) * sigma + 1e-6, np.inf)
    near = np.abs(offsets) <= limit[:, None]
    return median + np.sum(offsets, axis=1, where=near) / near.sum(axis=1), near.sum(axis=1)
