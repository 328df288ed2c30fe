"""Reads a survey in the XML format of GNU Gama's gama-local."""

import math
import re
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from ...config.text import read_bytes
from ...processing.errors import InputError, suggestion
from ...processing.network.model import NONE, Correlated, Kind, Network, Observations
from ...processing.network.survey import AXES, Survey, axes_matrix
from ...processing.units import ARCSEC, CC, GON, MM
from .banded import correlated_blocks
from .xml import walk_xml

MOST_MIB = 64
MOST_OBSERVATIONS = 500_000
MOST_POINTS = 100_000
_LARGEST = 1e9

# Each element's kind, and the attribute that holds its default standard deviation.
SIGHTS = {
    "direction": (Kind.DIRECTION, "direction-stdev"),
    "angle": (Kind.ANGLE, "angle-stdev"),
    "azimuth": (Kind.AZIMUTH, "azimuth-stdev"),
    "z-angle": (Kind.ZENITH, "zenith-angle-stdev"),
    "s-distance": (Kind.SLOPE_DISTANCE, "distance-stdev"),
    "distance": (Kind.LEVEL_DISTANCE, "distance-stdev"),
}
_GROUPS = ("obs", "height-differences", "vectors", "coordinates")
_OTHER_TAGS = ("gama-local", "gama-xml", "description", "cov-mat")
_ATTRIBUTES = frozenset({
    "id", "x", "y", "z", "fix", "adj", "from", "to", "bs", "fs", "rs", "val", "stdev", "dist", "dx", "dy",
    "dz", "from_dh", "to_dh", "bs_dh", "fs_dh", "orientation", "extern", "dim", "band", "axes-xy", "angles",
    "sigma-apr", "sigma-act", "conf-pr", "tol-abs", "cov-band", "epoch",
    *(default for _, default in SIGHTS.values()),
})  # fmt: skip
_SEXAGESIMAL = re.compile(r"\s*([+-]?)(\d{1,6})-(\d{1,2})-(\d{1,2}(?:\.\d*)?)\s*")

Attributes = dict[str, str]


def read_gama(path: Path, *, planned: bool = False) -> Survey:
    """In a `planned` network, an observation may lack its value."""
    reader = _Reader(planned)
    walk_xml(path, read_bytes(path, MOST_MIB), reader.opened, reader.closed)
    if not reader.rows:
        raise InputError(f"{path}: no observations. Expected a gama-local network.")
    try:
        return reader.survey()
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


@dataclass
class _Group:
    """An element that holds observations, and may end in their covariance."""

    first_row: int
    station: str | None = None
    instrument_height: float = 0.0
    setups: dict[int, int] = field(default_factory=dict)
    band: tuple[int, int] | None = None
    lacking: str | None = None  # the complaint, should no covariance follow


class _Reader:
    def __init__(self, planned: bool) -> None:
        self._planned = planned
        # kind, station, target, backsight, set-up, value, deviation, rise, unit
        self.rows: list[tuple[float, ...]] = []
        self._written: list[str] = []
        self._nodes: dict[str, int] = {}
        self._given: dict[tuple[int, int], float] = {}  # by node and axis of the file
        self._roles: dict[tuple[int, int], str] = {}
        self._setups = 0
        self._group: _Group | None = None
        self._in_coordinates = self._has_network = False
        self._defaults: dict[str, list[float]] = {}
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []
        self._settings = {"sigma0": 10.0, "probability": 0.95, "tolerance": 1.0}
        self._axes, self._clockwise, self._aposteriori, self._description = "ne", True, True, ""
        self._warnings: tuple[str, ...] = ()
        self._openers = {
            "network": self._network,
            "parameters": self._parameters,
            "points-observations": self._points_observations,
            "point": self._point,
            "dh": self._height_difference,
            "vec": self._vector,
        }

    def opened(self, tag: str, attributes: Attributes) -> None:
        if not _ATTRIBUTES.issuperset(attributes) or "" in attributes.values():
            attributes = _tidied(attributes)
        if tag in SIGHTS:
            self._sight(tag, attributes)
        elif tag in self._openers:
            self._openers[tag](attributes)
        elif tag in _GROUPS:
            height = _number(attributes, "from_dh", 0.0)
            self._group = _Group(len(self.rows), attributes.get("from"), height)
            self._in_coordinates = tag == "coordinates"
        elif tag == "cov-mat":
            size = (int(_number(attributes, "dim")), int(_number(attributes, "band")))
            self._open_group(tag).band = size
        elif tag not in _OTHER_TAGS:
            known = [*SIGHTS, *self._openers, *_GROUPS, *_OTHER_TAGS]
            raise InputError(f"<{tag[:40]}> is not part of gama-local. {suggestion(tag[:40], known)}")

    def closed(self, tag: str, text: str) -> None:
        if tag == "description":
            self._description = text.strip()
        elif tag == "cov-mat":
            self._covariance(self._open_group(tag), text)
        elif tag in _GROUPS:
            if self._group and self._group.lacking:
                raise InputError(self._group.lacking)
            self._group, self._in_coordinates = None, False

    def _open_group(self, tag: str) -> _Group:
        if self._group is None:
            raise InputError(f"<{tag}> stands alone. Put it inside its group, such as <obs>.")
        return self._group

    def _network(self, attributes: Attributes) -> None:
        if self._has_network:
            raise InputError("a second <network>. Put each in a file of its own.")
        self._has_network = True
        self._axes = _choice(attributes, "axes-xy", AXES)
        self._clockwise = _choice(attributes, "angles", ("left-handed", "right-handed"))[0] == "l"

    def _parameters(self, attributes: Attributes) -> None:
        self._aposteriori = _choice(attributes, "sigma-act", ("aposteriori", "apriori")) != "apriori"
        self._settings = {
            "sigma0": _positive(attributes, "sigma-apr", 10.0),
            "probability": _positive(attributes, "conf-pr", 0.95),
            "tolerance": _positive(attributes, "tol-abs", 1000.0, largest=math.inf) * MM,
        }
        if self._settings["probability"] >= 1:
            raise InputError("conf-pr must lie between 0 and 1. Write 0.95 for 95 %.")
        if attributes.keys() & {"latitude", "ellipsoid"}:
            self._warnings = (
                "latitude and ellipsoid are not used: the Earth is flat here. "
                "Reduce the zenith angles for its curvature first, or let --refraction take it up.",
            )

    def _points_observations(self, attributes: Attributes) -> None:
        self._defaults = {
            name: [_number({name: word}, name) for word in attributes[name].split()]
            for _, name in SIGHTS.values()
            if attributes.get(name, "").strip()
        }

    def _node(self, name: str | None, attribute: str) -> int:
        if (node := self._nodes.get(name or "")) is not None:
            return node
        if not name or not (name := " ".join(name.split())):
            raise InputError(f'the attribute "{attribute}" is missing. Give it a point\'s name.')
        if len(self._nodes) >= MOST_POINTS and name not in self._nodes:
            raise InputError(f"more than {MOST_POINTS:,} points. Adjust the network in parts.")
        return self._nodes.setdefault(name, len(self._nodes))

    def _point(self, attributes: Attributes) -> None:
        node = self._node(attributes.get("id"), "id")
        if ("x" in attributes) != ("y" in attributes):
            raise InputError("the point has only one of x and y. Give both, or neither.")
        for axis, name in enumerate("xyz"):
            if name in attributes:
                self._given[node, axis] = value = _number(attributes, name)
                if self._in_coordinates:
                    self._component(Kind.EAST, axis, NONE, node, value, attributes[name])
        for attribute in ("adj", "fix"):
            letters = attributes.get(attribute, "").strip()
            if letters.lower() not in ("", "xy", "z", "xyz"):
                raise InputError(f'{attribute}="{letters[:20]}" is not understood. Write xy, z or xyz.')
            for letter in letters:
                role = "fixed" if attribute == "fix" else "datum" if letter.isupper() else "free"
                if self._roles.get(place := (node, "xyz".index(letter.lower()))) != "fixed":
                    self._roles[place] = role

    def _sight(self, tag: str, attributes: Attributes) -> None:
        group = self._open_group(tag)
        kind, default = SIGHTS[tag]
        station = self._node(attributes.get("from") or group.station, "from")
        if "rs" in attributes:  # the old names of an angle's two arms
            attributes |= {"bs": attributes.get("to", ""), "fs": attributes["rs"]}
        backsight = self._node(attributes.get("bs"), "bs") if kind == Kind.ANGLE else NONE
        aimed = "to" if backsight == NONE else "fs"
        target = self._node(attributes.get(aimed), aimed)
        if self._planned and "val" not in attributes:
            attributes["val"] = ""
            offset = (
                self._given.get((target, axis), 0) - self._given.get((station, axis), 0)
                for axis in range(2 + (kind == Kind.SLOPE_DISTANCE))
            )
            value, unit = (math.hypot(*offset), MM) if default == "distance-stdev" else (0.0, CC)
        elif default == "distance-stdev":
            value, unit = _positive(attributes, "val"), MM
        else:
            value, unit = _angle(attributes)
            if (value % math.tau > math.pi) if kind == Kind.ZENITH else not self._clockwise:
                value, unit = -value % math.tau, -unit
        if "stdev" in attributes:
            deviation = _number(attributes, "stdev")
        else:
            deviation = _default_deviation(self._defaults.get(default), value, unit)
        if not deviation > 1 / _LARGEST:
            group.lacking = (
                f"a <{tag}> of this group has no standard deviation above zero. "
                f"Give it stdev, or set {default} on <points-observations>."
            )
        rise = 0.0
        if kind in (Kind.ZENITH, Kind.SLOPE_DISTANCE):
            rise = _number(attributes, "to_dh", 0.0)
            rise -= _number(attributes, "from_dh", group.instrument_height)
        if (setup := group.setups.get(station)) is None:
            setup = group.setups[station] = self._setups
            self._setups += 1
        row = (kind, station, target, backsight, setup, value, deviation, rise, unit)
        self._add(row, attributes["val"])

    def _ends(self, tag: str, attributes: Attributes) -> tuple[int, int]:
        station = attributes.get("from") or self._open_group(tag).station
        return self._node(station, "from"), self._node(attributes.get("to"), "to")

    def _height_difference(self, attributes: Attributes) -> None:
        deviation = math.nan
        if "stdev" in attributes:
            deviation = _positive(attributes, "stdev")
        elif "dist" in attributes:
            deviation = self._settings["sigma0"] * math.sqrt(_positive(attributes, "dist"))
        else:
            self._open_group("dh").lacking = "a <dh> of this group has no weight. Give stdev or dist."
        ends, value = (
            self._ends("dh", attributes),
            _number(attributes, "val", 0.0 if self._planned else None),
        )
        row = (Kind.HEIGHT_DIFFERENCE, *ends, NONE, NONE, value, deviation, 0, MM)
        self._add(row, attributes.get("val", ""))

    def _vector(self, attributes: Attributes) -> None:
        ends = self._ends("vec", attributes)
        rise = _number(attributes, "to_dh", 0.0) - _number(attributes, "from_dh", 0.0)
        for axis, name in enumerate(("dx", "dy", "dz")):
            value = _number(attributes, name, 0.0 if self._planned else None)
            self._component(Kind.VECTOR_EAST, axis, *ends, value, attributes.get(name, ""), rise)

    def _component(
        self, east: Kind, axis: int, start: int, end: int, value: float, written: str, rise: float = 0
    ) -> None:
        direction = axes_matrix(self._axes)[axis]
        ours = int(np.argmax(np.abs(direction)))
        sign = direction[ours]
        group = self._open_group("vec")
        group.lacking = "this group has no covariance. End it with a <cov-mat>."
        row = (east + ours, start, end, NONE, NONE, sign * value, math.nan, rise, sign * MM)
        self._add(row, written)

    def _add(self, row: tuple[float, ...], written: str) -> None:
        if row[1] == row[2] or row[1] == row[3] != NONE:
            raise InputError("an observation from a point to itself. Check the names.")
        if len(self.rows) >= MOST_OBSERVATIONS:
            raise InputError(f"more than {MOST_OBSERVATIONS:,} observations. Adjust them in parts.")
        self.rows.append(row)
        self._written.append(written.strip())

    def _covariance(self, group: _Group, text: str) -> None:
        size, band = group.band or (0, 0)
        if size != (count := len(self.rows) - group.first_row):
            raise InputError(f"<cov-mat> has dim={size}, but its group has {count} values. Make them agree.")
        deviations, blocks = correlated_blocks(text, size, band)
        for row, deviation in enumerate(deviations.tolist(), group.first_row):
            self.rows[row] = (*self.rows[row][:6], deviation, *self.rows[row][7:])
        self._blocks += [(rows + group.first_row, correlation) for rows, correlation in blocks]
        group.lacking = None

    def survey(self) -> Survey:
        table = np.array(self.rows).T
        kind, station, target, backsight, setup = table[:5].astype(int)
        value, deviation, rise, unit = table[5:].copy()
        points = len(self._nodes)
        setup[setup != NONE] += points
        sigma = deviation * np.abs(unit)
        observations = Observations(kind, station, target, backsight, setup, value, sigma, rise)
        observations = replace(observations, correlated=self._correlated(np.sign(unit)))

        given = np.full((points + self._setups, 3), np.nan)
        role = np.full(given.shape, "", dtype="U5")
        for table, cells in ((given, self._given), (role, self._roles)):
            if cells:
                table[tuple(np.array(list(cells)).T)] = list(cells.values())
        role[(role == "fixed") & np.isnan(given)] = ""  # whatever needs it is left out, with that reason
        to_file = axes_matrix(self._axes)
        ours = np.abs(to_file).argmax(axis=0)
        given, role = given[:, ours] * to_file.sum(axis=0), role[:, ours]
        free = (role == "free") | (role == "datum")
        network = Network(tuple(self._nodes), given, free, 1.0 * (role == "datum"), observations)
        return Survey(
            network, role != "", tuple(self._written), unit, self._description,
            self._axes, self._clockwise, aposteriori=self._aposteriori, warnings=self._warnings,
            **self._settings,
        )  # fmt: skip

    def _correlated(self, sign: np.ndarray) -> tuple[Correlated, ...]:
        by_size: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        for rows, correlation in self._blocks:
            signed = correlation * np.outer(sign[rows], sign[rows])
            by_size.setdefault(len(rows), []).append((rows, signed))
        return tuple(Correlated(*map(np.array, zip(*same, strict=True))) for same in by_size.values())


def _tidied(attributes: Attributes) -> Attributes:
    """Empty is as good as absent. An unknown attribute is passed over, unless it looks like a slip."""
    for name in attributes.keys() - _ATTRIBUTES:
        if ":" not in name and (near := get_close_matches(name[:40].lower(), _ATTRIBUTES, 1, 0.8)):
            raise InputError(f'the attribute "{name[:40]}" is not known. Did you mean "{near[0]}"?')
    return {name: text for name, text in attributes.items() if text}


def _number(
    attributes: Attributes, name: str, default: float | None = None, largest: float = _LARGEST
) -> float:
    if (text := attributes.get(name)) is None:
        if default is None:
            raise InputError(f'the attribute "{name}" is missing. Add it.')
        return default
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not abs(value) < largest or "_" in text:
        raise InputError(
            f'{name}="{text[:40]}" is not a finite number below {_LARGEST:g}. Write it like 12.345.'
        )
    return value


def _positive(
    attributes: Attributes, name: str, default: float | None = None, largest: float = _LARGEST
) -> float:
    if not (value := _number(attributes, name, default, largest)) > 1 / _LARGEST:
        raise InputError(f'{name}="{attributes[name][:40]}" must be greater than zero. Correct it.')
    return value


def _angle(attributes: Attributes) -> tuple[float, float]:
    """The angle, and the unit that its spelling gives to its standard deviation."""
    text = attributes.get("val", "")
    if "-" not in text[1:] or not (match := _SEXAGESIMAL.fullmatch(text)):
        return _number(attributes, "val") * GON, CC
    degrees, minutes, seconds = map(float, match.groups()[1:])
    if minutes >= 60 or seconds > 60:
        raise InputError(f'val="{text}" has more than 60 minutes or seconds. Correct it.')
    return (-1 if match[1] == "-" else 1) * (degrees * 3600 + minutes * 60 + seconds) * ARCSEC, ARCSEC


def _default_deviation(terms: list[float] | None, value: float, unit: float) -> float:
    if not terms:
        return math.nan
    if unit != MM or len(terms) == 1:
        return terms[0]
    return terms[0] + terms[1] * (value / 1000) ** min(max(terms[2] if terms[2:] else 1, -9), 9)


def _choice(attributes: Attributes, name: str, choices: tuple[str, ...]) -> str:
    """One of the choices; the first is the default."""
    if (word := attributes.get(name, choices[0]).strip()) not in choices:
        raise InputError(f'{name}="{word[:40]}" is not known. {suggestion(word[:40], choices)}')
    return word
