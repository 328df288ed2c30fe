"""The quantities of an epoch that a rule can watch, and how to read them from it."""

from dataclasses import dataclass

import numpy as np

from .document import Document
from .estimate import Estimate

_SQUARED = {"mm": "mm2", "mm_per_day": "mm2_per_day2", "mm_per_day2": "mm2_per_day4", "mrad": "mrad2"}
UNIT_SIGNS = {
    "mm": "mm",
    "mm_per_day": "mm/day",
    "mm_per_day2": "mm/day²",
    "mm_per_m": "mm/m",
    "deg": "°",
    "mrad": "mrad",
}


@dataclass(frozen=True)
class Quantity:
    subjects: str  # points, distances, towers, sections or inclinometers
    field: str  # its name in the epoch, less the unit
    components: tuple[int, ...]  # those that count; none for a scalar
    words: str
    unit: str = "mm"

    @property
    def is_signed(self) -> bool:
        return len(self.components) <= 1

    def read(self, entries: list[Document]) -> Estimate:
        """One row for each entry, NaN where the epoch does not know it."""
        values = [entry.get(f"{self.field}_{self.unit}") for entry in entries]
        known = [row for row, value in enumerate(values) if value is not None]
        size = max(len(self.components), 1)
        value, covariance = (np.full((len(entries), size), np.nan), np.zeros((len(entries), size, size)))
        if known and self.components:
            key, picked = f"{self.field}_cov_{_SQUARED[self.unit]}", np.array(self.components)
            value[known] = np.array([values[row] for row in known], float)[:, picked]
            matrices = np.array([entries[row][key] for row in known], float)
            covariance[known] = np.nan_to_num(matrices[:, picked[:, None], picked])
        elif known:
            value[known, 0] = [values[row] for row in known]
            sigmas = [entries[row][f"{self.field}_sigma_{self.unit}"] for row in known]
            covariance[known, 0, 0] = np.square(sigmas)
        if len(self.components) == 3:  # a mark that was only levelled has moved at least so far
            value[~np.isnan(value[:, 2])] = np.nan_to_num(value[~np.isnan(value[:, 2])])
        return Estimate(value, covariance)


def section_subject(tower: str, section: str) -> str:
    return f"{tower}:{section}"


def subjects_of(epoch: Document, kind: str) -> Document:
    if kind != "sections":
        return epoch[kind]
    return {
        section_subject(tower, name): section
        for tower, entry in epoch["towers"].items()
        for name, section in entry["sections"].items()
    }


_SPACE, _PLAN = (0, 1, 2), (0, 1)
QUANTITIES = {
    "displacement_3d": Quantity("points", "displacement", _SPACE, "displacement"),
    "displacement_plan": Quantity("points", "displacement", _PLAN, "displacement in plan"),
    "displacement_east": Quantity("points", "displacement", (0,), "displacement eastward"),
    "displacement_north": Quantity("points", "displacement", (1,), "displacement northward"),
    "displacement_height": Quantity("points", "displacement", (2,), "change of height"),
    "displacement_along": Quantity("points", "displacement_axes", (0,), "displacement along"),
    "displacement_across": Quantity("points", "displacement_axes", (1,), "displacement across"),
    "filtered_3d": Quantity("points", "filtered", _SPACE, "filtered displacement"),
    "velocity": Quantity("points", "velocity", _SPACE, "velocity", "mm_per_day"),
    "velocity_plan": Quantity("points", "velocity", _PLAN, "velocity in plan", "mm_per_day"),
    "velocity_height": Quantity("points", "velocity", (2,), "vertical velocity", "mm_per_day"),
    "acceleration": Quantity("points", "acceleration", _SPACE, "acceleration", "mm_per_day2"),
    "distance_change": Quantity("distances", "change", (), "change of length"),
    "convergence": Quantity("distances", "convergence", (), "convergence"),
    "differential_settlement": Quantity(
        "distances", "differential_settlement", (), "differential settlement"
    ),
    "distortion": Quantity("distances", "distortion", (), "angular distortion", "mm_per_m"),
    "daily_swing": Quantity("towers", "daily_swing", _PLAN, "daily swing"),
    "leg_bow": Quantity("towers", "leg_bow", _SPACE, "bow of a leg"),
    "foundation_tilt_change": Quantity("towers", "foundation_tilt_change", _PLAN, "tilt from settlement"),
    "foundation_settlement": Quantity("towers", "foundation_settlement", (), "settlement"),
    "out_of_roundness": Quantity("sections", "out_of_roundness", (), "out-of-roundness"),
    "incline_change": Quantity("inclinometers", "incline_change", _PLAN, "change of incline", "mrad"),
    "incline_change_x": Quantity("inclinometers", "incline_change", (0,), "change of incline x", "mrad"),
    "incline_change_y": Quantity("inclinometers", "incline_change", (1,), "change of incline y", "mrad"),
}
for _end, _of in (("", ""), ("_change", "change of ")):
    _tilt, _twist, _bending = f"tilt{_end}", f"twist{_end}", f"bending{_end}"
    QUANTITIES |= {
        _tilt: Quantity("towers", _tilt, _PLAN, f"{_of}tilt"),
        f"{_tilt}_along": Quantity("towers", f"{_tilt}_axes", (0,), f"{_of}tilt along"),
        f"{_tilt}_across": Quantity("towers", f"{_tilt}_axes", (1,), f"{_of}tilt across"),
        f"{_tilt}_relative": Quantity("towers", f"{_tilt}_relative", (), f"{_of}relative tilt", "mm_per_m"),
        f"full_{_tilt}": Quantity("towers", f"full_{_tilt}", _PLAN, f"{_of}tilt at full height"),
        f"daily_mean_{_tilt}": Quantity("towers", f"daily_mean_{_tilt}", _PLAN, f"{_of}daily mean tilt"),
        _twist: Quantity("towers", _twist, (), f"{_of}twist", "deg"),
        _bending: Quantity("towers", _bending, _PLAN, f"{_of}bending"),
        f"section_{_tilt}": Quantity("sections", _tilt, _PLAN, f"{_of}tilt"),
        f"section_{_twist}": Quantity("sections", _twist, (), f"{_of}twist", "deg"),
    }
