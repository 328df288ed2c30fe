"""The tilt that a foundation's settlement gives its tower (Shekhovtsov 2018, section 1.1)."""

import numpy as np

from ..document import Document, rounded, scalar, vector_mm
from ..estimate import Estimate, least_squares_gain
from ..units import MM


def settlement_plane(plan: np.ndarray, settlements: Estimate) -> tuple[Estimate, np.ndarray] | None:
    """Mean settlement and its gradient east and north, with the marks' residuals.

    Settlement counts downward, so the top moves along the gradient. None if the marks are in line.
    """
    if len(plan) < 3:
        return None
    centred = plan - plan.mean(axis=0)
    length, width = np.linalg.svd(centred, compute_uv=False)
    if width <= 1e-3 * length:
        return None
    design = np.column_stack([np.ones(len(plan)), centred])
    # Equal weights: what the marks do not share is mostly the slab's warping, not noise.
    plane = settlements.mapped(least_squares_gain(design, np.eye(len(plan))))
    return plane, settlements.value - design @ plane.value


def foundation_entry(plan: np.ndarray, settlements: Estimate, height: float, confidence: float) -> Document:
    plane, residuals = settlement_plane(plan, settlements) or (None, None)
    tilt = plane and plane.mapped(np.eye(3)[1:] * height)
    return {
        **vector_mm("foundation_tilt_change", tilt),
        "foundation_tilt_change_significant": tilt and bool(tilt.significant(confidence)),
        **scalar("foundation_settlement", plane and plane.mapped(np.eye(3)[:1]), "mm", MM),
        "foundation_warping_mm": None if residuals is None else rounded(np.ptp(residuals) / MM, 4),
    }
