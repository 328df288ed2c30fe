"""Where an epoch found the marks, against where the baseline has them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..covariance import Covariance


@dataclass(frozen=True)
class Movement:
    """Arrays by node, with NaN for what is not known."""

    shape: np.ndarray  # all that was measured, also where no reference places it
    unplaced: np.ndarray  # those nodes
    loose: np.ndarray  # (nodes, 3, count) the motions that they are free to make
    origins: np.ndarray  # where a displacement of zero lies
    remounted: np.ndarray  # from the first prism to the one that its series was carried to
    earlier: np.ndarray  # the last position before this epoch, or else the file's
    position_covariance: Covariance  # of this epoch alone, in the baseline's frame
    displacement_covariance: Covariance  # with the baseline's errors
    sight_axes: np.ndarray  # (nodes, 3, 3) rows: across, up and along the shortest sight

    @cached_property
    def positions(self) -> np.ndarray:
        return np.where(self.unplaced[:, None], np.nan, self.shape)

    @cached_property
    def displacements(self) -> np.ndarray:
        return self.positions - self.origins

    @cached_property
    def last_known(self) -> np.ndarray:
        return np.where(np.isnan(self.positions), self.earlier, self.positions)
