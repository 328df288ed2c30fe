"""What the geometry of a network leaves undetermined.

The test gives every observation the same weight, so that a very tight or very loose
observation is never mistaken for a defect.
"""

import numpy as np

from ..errors import JobError, listing
from .equations import Linearised
from .model import Network
from .normals import Layout, Normals, WeightBlocks

_SINGULAR = 1e-11  # of a pivot, against its size before anything was eliminated
_FLAT_BLOCK = 1e-9  # of a point's weakest direction against its strongest
_PLAIN = 1e-7  # either of the two, when it is far from that
_NO_MOVEMENT = 1e-6


class UndeterminedError(JobError):
    """Some components of the network can take any value."""

    def __init__(self, network: Network, components: np.ndarray, reason: str) -> None:
        names = network.names_of(np.flatnonzero(components.any(axis=1)))
        super().__init__(f"{listing(names)} cannot be determined: {reason}.")
        self.components = components
        self.reason = reason


def is_plainly_regular(normals: Normals) -> bool:
    """Whether these weighted equations are so far from singular that the geometry needs no test."""
    if _nearly_flat(normals.own, _PLAIN).any():
        return False
    return not len(_dependent_columns(normals, _PLAIN))


def held_columns(network: Network, layout: Layout, linearised: Linearised) -> np.ndarray:
    """Tied unknowns that, held still, make the network regular: one for each defect."""
    length_squared = np.einsum("ij,ij->i", linearised.by_target, linearised.by_target)
    # An angle counts as the offset that it makes at its target, a prior as one of 100 m.
    weight = 1 / np.where(length_squared > 0, length_squared, 1e-4)
    rows = np.arange(len(weight))[:, None]
    normals = layout.normals(linearised, [WeightBlocks(rows, weight[:, None, None])])
    _refuse_flat_blocks(network, layout, normals.own)
    return _dependent_columns(normals, _SINGULAR)


def _dependent_columns(normals: Normals, least_pivot: float) -> np.ndarray:
    from scipy.linalg.lapack import dpstrf  # pyright: ignore[reportAttributeAccessIssue]

    if not len(normals.tied):
        return np.zeros(0, int)
    size = np.sqrt(np.diag(normals.tied))
    size[size == 0] = 1
    scaled = normals.eliminated[2] / size / size[:, None]
    if scaled.diagonal().max() <= least_pivot:  # LAPACK takes its first pivot untested
        return np.arange(len(size))
    _, order, rank, _ = dpstrf(scaled.T, tol=least_pivot, overwrite_a=True)
    return np.sort(order[rank:] - 1)


def _nearly_flat(own: np.ndarray, share: float) -> np.ndarray:
    return ~(np.linalg.det(own) > share * np.einsum("ijj->i", own) ** 3)


def _refuse_flat_blocks(network: Network, layout: Layout, own: np.ndarray) -> None:
    suspects = np.flatnonzero(_nearly_flat(own, _FLAT_BLOCK))
    if not len(suspects):
        return
    strength, directions = np.linalg.eigh(own[suspects])
    flat = strength <= _FLAT_BLOCK * strength[:, -1:]
    components = np.zeros(network.free.shape, bool)
    components[layout.eliminated[suspects]] = (np.abs(directions) * flat[:, None] > 1e-3).any(2)
    if components.any():
        raise UndeterminedError(network, components, "too few observations cross there")


def moved_by(motions: np.ndarray) -> np.ndarray:
    """Which components any of these motions (nodes, 3, count) moves."""
    if not motions.size:
        return np.zeros(motions.shape[:2], bool)
    size = np.abs(motions)
    return (size > _NO_MOVEMENT * size.max(axis=(0, 1))).any(axis=2)


def nodes_moved_by(motions: np.ndarray) -> np.ndarray:
    return np.asarray(moved_by(motions).any(axis=1))


def split_motions(motions: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Free motions (nodes, 3, count) recombined: those that weighted components see, and the rest.

    The first are orthonormal under the weights.
    """
    count = motions.shape[2]
    flat = motions.reshape(3 * len(motions), count)
    basis = np.linalg.qr(flat)[0]
    strength, mix = np.linalg.eigh(basis.T @ (basis * weight.reshape(-1, 1)))
    seen = strength > 1e-13 * weight.max(initial=0)
    recombined = (basis @ mix).reshape(motions.shape)
    return recombined[..., seen] / np.sqrt(strength[seen]), recombined[..., ~seen]
