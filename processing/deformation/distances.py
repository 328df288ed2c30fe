"""What two marks do against each other (Tsareva 2019, eq. 12, with the covariances kept)."""

import numpy as np

from ..covariance import Covariance
from ..document import Document, rounded
from ..estimate import Estimate, propagate
from ..units import MM
from .movement import Movement

_END_LESS_START = np.hstack([-np.eye(3), np.eye(3)])


def relative_covariance(covariance: Covariance, pairs: np.ndarray) -> np.ndarray:
    """Marks seen from one station share its errors, so the cross blocks matter."""
    return _END_LESS_START @ covariance.joint(pairs) @ _END_LESS_START.T


def lengths(positions: np.ndarray, relative: np.ndarray, loose: np.ndarray, pairs: np.ndarray) -> Estimate:
    """Slope distances. They need no datum, only that no `loose` motion parts the two marks."""
    offsets = _across(positions, pairs)
    length = np.linalg.norm(offsets, axis=1, keepdims=True)
    along = (offsets / np.maximum(length, 1e-12))[:, None, :]
    if loose.size:
        stretch = np.abs(along @ _across(loose, pairs)) / np.abs(loose).max(axis=(0, 1))
        length[stretch.max(axis=2) > 1e-4] = np.nan
    return propagate(length, along, relative)


def length_changes(
    earlier: np.ndarray, later: np.ndarray, relative: np.ndarray, loose: np.ndarray, pairs: np.ndarray
) -> Estimate:
    now = lengths(later, relative, loose, pairs)
    before = np.linalg.norm(_across(earlier, pairs), axis=1, keepdims=True)
    return Estimate(now.value - before, now.covariance)


def pair_entries(movement: Movement, pairs: np.ndarray, confidence: float) -> list[Document]:
    """For each pair: its length, and its change, convergence, settlement and distortion."""
    shape, origins, loose = movement.shape, movement.origins, movement.loose
    relative = relative_covariance(movement.displacement_covariance, pairs)
    length = lengths(shape, relative_covariance(movement.position_covariance, pairs), loose, pairs)
    change = length_changes(origins, shape, relative, loose, pairs)
    plan = np.array([1, 1, 0])
    opening = length_changes(origins * plan, shape * plan, relative, loose, pairs)
    rise = _across(shape - origins, pairs)[:, 2]
    if loose.size:
        rise[np.abs(_across(loose, pairs)[:, 2]).max(axis=1) > 1e-6 * np.abs(loose).max()] = np.nan
    rise_sigma = np.sqrt(np.maximum(relative[:, 2, 2], 0))
    span = np.linalg.norm(_across(movement.last_known, pairs) * plan, axis=1)
    span = np.where(span > 0.01, span, np.nan)

    def in_mm(name: str, sigma_name: str, value: np.ndarray, sigma: np.ndarray) -> Document:
        return {name: rounded(value / MM, 4), sigma_name: rounded((sigma + 0 * value) / MM, 4)}

    tested = Estimate(np.nan_to_num(change.value), np.nan_to_num(change.covariance))
    known = ~np.isnan(change.value[:, 0])
    columns = {
        "length_m": rounded(length.value[:, 0], 7),
        "sigma_mm": rounded((length.sigma + 0 * length.value)[:, 0] / MM, 4),
        **in_mm("change_mm", "change_sigma_mm", change.value[:, 0], change.sigma[:, 0]),
        "significant": [
            bool(moved) if is_known else None
            for moved, is_known in zip(tested.significant(confidence), known, strict=True)
        ],
        "detectable_mm": rounded(np.where(known, tested.detectable(confidence), np.nan) / MM, 3),
        **in_mm("convergence_mm", "convergence_sigma_mm", -opening.value[:, 0], opening.sigma[:, 0]),
        **in_mm("differential_settlement_mm", "differential_settlement_sigma_mm", -rise, rise_sigma),
        **in_mm("distortion_mm_per_m", "distortion_sigma_mm_per_m", -rise / span, rise_sigma / span),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _across(by_node: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    return by_node[pairs[:, 1]] - by_node[pairs[:, 0]]
