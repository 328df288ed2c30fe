"""A covariance written as its upper band, split into the blocks that it really has."""

from itertools import pairwise

import numpy as np

from ...processing.errors import InputError

LARGEST_BLOCK = 3_000


def correlated_blocks(
    text: str, size: int, band: int
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """The standard deviations, and for each block its rows and their correlations."""
    width = min(band, size - 1) + 1
    expected = size * width - width * (width - 1) // 2
    try:
        numbers = np.array(text.split(), float)
    except ValueError:
        numbers = np.array([np.nan])
    if not (np.abs(numbers) < 1e18).all():
        raise InputError("<cov-mat> holds something that is not a finite number. Correct it.")
    if band < 0 or len(numbers) != expected:
        raise InputError(
            f"<cov-mat> with dim={size} and band={band} needs {max(expected, 0)} numbers, but has "
            f"{len(numbers)}. List the upper band row by row."
        )
    row, offset = np.nonzero(np.arange(size)[:, None] + np.arange(width) < size)
    variances = numbers[offset == 0]
    if not (variances > 1e-18).all():
        raise _not_positive_definite(int(np.argmin(variances)))
    deviations = np.sqrt(variances)

    linked = (offset > 0) & (numbers != 0)
    row, column = row[linked], (row + offset)[linked]
    correlations = numbers[linked] / (deviations[row] * deviations[column])
    reach = np.arange(size)
    np.maximum.at(reach, row, column)
    ends = np.flatnonzero(np.maximum.accumulate(reach) == np.arange(size)) + 1
    blocks = []
    for start, end in pairwise([0, *map(int, ends)]):
        if end - start > LARGEST_BLOCK:
            raise InputError(
                f"<cov-mat> correlates more than {LARGEST_BLOCK:,} values with each other. Split it."
            )
        if end - start > 1:
            inside = slice(*np.searchsorted(row, [start, end]))
            upper = np.zeros((end - start, end - start))
            upper[row[inside] - start, column[inside] - start] = correlations[inside]
            correlation = upper + upper.T + np.eye(end - start)
            try:
                np.linalg.cholesky(correlation - 1e-12 * np.eye(end - start))
            except np.linalg.LinAlgError:
                raise _not_positive_definite(start) from None
            blocks.append((np.arange(start, end), correlation))
    return deviations, blocks


def _not_positive_definite(row: int) -> InputError:
    return InputError(
        f"<cov-mat> is not positive definite, from its row {row + 1} on. Check the variances, the "
        "size of the covariances, and that the upper band is listed row by row."
    )
