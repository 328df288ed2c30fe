"""The zenith angle that a sight would have with no refraction, from the temperature gradient."""

import numpy as np

from .document import Document, rounded
from .estimate import Estimate
from .units import ARCSEC, DEGREE

LEAST_RANGE = 0.02  # kelvin per metre; gradients closer than this cannot show a slope


def refraction_free_entry(gradients: np.ndarray, zeniths: np.ndarray) -> Document | None:
    """A straight line against the gradient, read where that is zero. Its scatter gives the sigma."""
    if len(gradients) < 3 or np.ptp(gradients) < LEAST_RANGE:
        return None
    design = np.column_stack([np.ones(len(gradients)), gradients])
    terms = np.linalg.lstsq(design, zeniths - zeniths[0])[0]
    variance = np.sum((zeniths - zeniths[0] - design @ terms) ** 2) / (len(gradients) - 2)
    sigma = Estimate(terms, variance * np.linalg.inv(design.T @ design)).sigma
    return {
        "epochs": len(gradients),
        "zenith_deg": rounded((zeniths[0] + terms[0]) / DEGREE, 8),
        "sigma_arcsec": rounded(sigma[0] / ARCSEC, 4),
        "arcsec_per_k_per_m": rounded(terms[1] / ARCSEC, 4),
        "slope_sigma": rounded(sigma[1] / ARCSEC, 4),
    }
