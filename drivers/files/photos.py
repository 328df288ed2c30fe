"""Pixel readings of a photograph as offsets from its plumb line (Shekhovtsov 2018, section 1.4.5)."""

import math

import numpy as np

from ...config.table import Row
from ...processing.document import Document
from ...processing.units import MM


class Photos:
    """Each section gets a scale of its own, so the frames may differ, as in two stages or in steps."""

    def __init__(self) -> None:
        self.widths: dict[str, tuple[float | None, bool, float]] = {}  # by section: width, if round, sigma
        self.distances: dict[str, float | None] = {}  # by station, to the axis
        self._plumb_lines: dict[tuple[str, str], list[tuple[float, float]]] = {}
        self._scales: dict[tuple[str, str], float] = {}

    def add_plumb(self, row: Row) -> None:
        """Two points give a line that need not be parallel to the frame, and extend a short one."""
        self._plumb_lines.setdefault((row.text("station"), row.text("epoch")), []).append(
            (row.number("row"), row.number("value"))
        )

    def add_scale(self, row: Row) -> None:
        if min(row.length("value"), row.number("value2")) <= 1e-9:
            raise row.error("a scale needs a staff's length and its pixels, both above zero. Correct them.")
        self._scales[row.text("station"), row.text("section")] = row.length("value") / row.number("value2")

    def measure(self, row: Row, section: str, sigma_px: float) -> tuple[Document, tuple[float, float] | None]:
        """What the pixels give; and, if there is a scale, the offset to the right with its sigma."""
        left, right, station = row.number("value"), row.number("value2"), row.text("station")
        if right <= left:
            raise row.error("value2, the right edge, is not to the right of value. Swap them.")
        offset_px = (left + right) / 2 - self._plumb_column(row)
        scale, of_scale = self._scales.get((station, section)), 0.0
        width, is_round, of_width = self.widths.get(section, (None, False, 0.0))
        if scale is None and width:
            distance = row.length("distance") if row.has("distance") else self.distances.get(station)
            if is_round and distance is not None:  # the outline is the chord between the tangent points
                if distance <= width / 2:
                    raise row.error("the camera would stand inside the shaft. Give the distance to its axis.")
                width *= math.sqrt(1 - (width / 2 / distance) ** 2)
            scale = width / (right - left)
            of_scale = math.sqrt(of_width**2 + 2 * (scale * sigma_px) ** 2) / (right - left)
        scale = scale or self._scales.get((station, ""))
        entry = {
            "section": section,
            "station": station,
            "epoch": row.text("epoch"),
            "offset_px": round(offset_px, 3),
        }
        entry |= {
            "scale_mm_per_px": scale and round(scale / MM, 6),
            "scale_sigma_mm_per_px": scale and round(of_scale / MM, 6),
        }
        # The middle of two edges, less the plumb line: three readings.
        return entry, (
            offset_px * scale,
            math.hypot(math.sqrt(1.5) * sigma_px * scale, offset_px * of_scale),
        ) if scale else None

    def _plumb_column(self, row: Row) -> float:
        if row.has("plumb"):
            return row.number("plumb")
        station = row.text("station")
        points = self._plumb_lines.get((station, row.text("epoch"))) or self._plumb_lines.get((station, ""))
        if not points:
            raise row.error("the plumb line's column is not known. Fill in plumb, or add two plumb rows.")
        rows, columns = np.array(points).T
        if not np.ptp(rows):
            return float(columns.mean())
        slope = np.sum((rows - rows.mean()) * columns) / np.sum((rows - rows.mean()) ** 2)
        return float(columns.mean() + slope * (row.number("row") - rows.mean()))
