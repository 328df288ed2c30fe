"""The few numbers of each subject that charts need, laid out so that a year reads quickly."""

from collections.abc import Callable
from datetime import datetime

import numpy as np

from ...processing.document import Document
from .database import Database, to_ms
from .record import AFTER_ALL, BEFORE_ALL

_CHUNK = 32  # subjects to a row
_WIDTH = 10
_NOTHING = (None, None, None)
_NO_MATRIX = (_NOTHING,) * 3


def _point(entry: Document) -> list:
    covariance = entry["displacement_cov_mm2"] or _NO_MATRIX
    velocity = entry["velocity_mm_per_day"]
    speed = velocity and sum(one * one for one in velocity if one) ** 0.5
    variances = covariance[0][0], covariance[1][1], covariance[2][2], covariance[0][1]
    return [*(entry["displacement_mm"] or _NOTHING), *variances, speed, entry["status"] == "ok"]


def _tower(entry: Document) -> list:
    covariance = entry.get("tilt_change_cov_mm2") or _NO_MATRIX
    tilt, mean = (entry.get(key) or (None, None) for key in ("tilt_change_mm", "daily_mean_tilt_change_mm"))
    twist = entry.get("twist_change_deg"), entry.get("twist_change_sigma_deg")
    return [*tilt, covariance[0][0], covariance[1][1], *twist, *mean, entry.get("foundation_settlement_mm")]


def _station(entry: Document) -> list:
    temperature = entry["weather"]["temperature_c"] if entry["weather"] else entry["temperature_c"]
    others = (entry.get(key) for key in ("turn_arcsec", "scale_ppm", "refraction_k", "battery_percent"))
    return [*(entry.get("displacement_mm") or _NOTHING), temperature, *others, entry["status"] == "ok"]


def _inclinometer(entry: Document) -> list:
    variance = (entry["incline_change_cov_mrad2"] or _NO_MATRIX)[0][0]
    return [*(entry["incline_change_mrad"] or (None, None)), variance, entry["temperature_c"]]


_DISTANCE = (
    "change_mm", "change_sigma_mm", "convergence_mm", "convergence_sigma_mm",
    "differential_settlement_mm", "differential_settlement_sigma_mm",
)  # fmt: skip
_SHIFT = ("east_mm", "north_mm", "height_mm")

# By kind of subject: the columns, and how to take them from an epoch's entry.
COLUMNS: dict[str, tuple[tuple[str, ...], Callable[[Document], list]]] = {
    "points": (
        (*_SHIFT, "east_mm2", "north_mm2", "height_mm2", "east_north_mm2", "speed_mm_per_day", "ok"),
        _point,
    ),
    "distances": (_DISTANCE, lambda entry: [entry[key] for key in _DISTANCE]),
    "towers": (
        ("east_mm", "north_mm", "east_mm2", "north_mm2", "twist_deg", "twist_sigma_deg",
         "daily_east_mm", "daily_north_mm", "settlement_mm"),
        _tower,
    ),
    "stations": (
        (*_SHIFT, "temperature_c", "turn_arcsec", "scale_ppm", "refraction_k", "battery_percent", "ok"),
        _station,
    ),
    "inclinometers": (("x_mrad", "y_mrad", "mrad2", "temperature_c"), _inclinometer),
}  # fmt: skip


class SeriesTable:
    """A subject's last slot says whether the epoch listed it at all."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def add(self, epoch: Document, time_ms: int) -> None:
        database = self._database
        ids = {(kind, name): id_ for id_, kind, name in database.execute("SELECT * FROM subjects")}
        for key in [(kind, name) for kind in COLUMNS for name in epoch[kind] if (kind, name) not in ids]:
            ids[key] = database.insert("INSERT INTO subjects VALUES (?, ?, ?)", len(ids), *key)
        table = np.full((len(ids), _WIDTH), np.nan, "<f4")
        for kind, (columns, take) in COLUMNS.items():
            if rows := [ids[kind, name] for name in epoch[kind]]:
                table[rows, : len(columns)] = np.array(list(map(take, epoch[kind].values())), float)
                table[rows, -1] = 1
        chunks = enumerate(np.split(table, range(_CHUNK, len(ids), _CHUNK)))
        rows = [
            (epoch["epoch"], number, time_ms, one.tobytes())
            for number, one in chunks
            if (one[:, -1] == 1).any()
        ]
        database.execute_many("INSERT INTO series VALUES (?, ?, ?, ?)", rows)

    def forget_after(self, number: int) -> None:
        self._database.execute("DELETE FROM series WHERE epoch > ?", number)

    def read(
        self, kind: str, name: str, since: datetime | None = None, until: datetime | None = None
    ) -> dict[str, np.ndarray]:
        """By column, with `epoch` and `time_ms`; NaN where the epoch did not know."""
        id_ = self._database.value("SELECT id FROM subjects WHERE kind = ? AND name = ?", kind, name)
        chunk, slot = divmod(-1 if id_ is None else id_, _CHUNK)
        rows = self._database.execute(
            "SELECT epoch, time_ms, substr(body, ?, "
            "?) FROM series WHERE chunk = ? AND time_ms BETWEEN ? AND ? "
            "ORDER BY time_ms",
            1 + slot * _WIDTH * 4, _WIDTH * 4, chunk,
            to_ms(since) if since else BEFORE_ALL, to_ms(until) if until else AFTER_ALL,
        ).fetchall()  # fmt: skip
        rows = [row for row in rows if row[2]]  # a subject that came later lies beyond the older rows' end
        epochs, times, bodies = zip(*rows, strict=True) if rows else ((), (), ())
        values = np.frombuffer(b"".join(bodies), "<f4").reshape(-1, _WIDTH).astype(float)
        listed = values[:, -1] == 1
        columns = dict(zip(COLUMNS[kind][0], values[listed].T, strict=False))
        return {
            "epoch": np.array(epochs, int)[listed],
            "time_ms": np.array(times, np.int64)[listed],
        } | columns
