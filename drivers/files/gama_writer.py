"""Writes an epoch as gama-local XML, so that another program can check it."""

from xml.etree import ElementTree

import numpy as np

from ...processing.document import Document
from ...processing.errors import JobError
from ...processing.monitoring_network import Setup
from ...processing.reduction import Sights, reduce_round
from ...processing.rounds import Cycle
from ...processing.site import Site
from ...processing.units import CC, EARTH_RADIUS, GON, MM, PPM

_NAMESPACE = "http://www.gnu.org/software/gama/gama-local"
_NORTH_FIRST = [1, 0, 2]


def gama_text(site: Site, cycle: Cycle, epoch: Document) -> str:
    """The format has a flat Earth and no air, so the sights are written with both taken out.

    The stable references enter as observed coordinates, with the baseline's covariance.
    """
    placed = {
        name: one["position_m"]
        for kind in ("points", "stations")
        for name, one in epoch[kind].items()
        if one["position_m"]
    }
    if not placed:
        raise JobError(f"Epoch {epoch['epoch']} placed no point. Choose another with --epoch.")
    root = ElementTree.Element("gama-local", xmlns=_NAMESPACE)
    network = _add(root, "network", **{"axes-xy": "ne", "angles": "left-handed"})
    _add(network, "description").text = (
        f"{site.name}, epoch {epoch['epoch']} of {epoch['time']}. Means of both faces, reduced for the prism "
        "constants, the air, curvature and refraction, and for the scale and refraction that the epoch found."
    )
    _add(network, "parameters", **{"sigma-apr": "1", "sigma-act": "apriori"})
    body, anchors = _add(network, "points-observations"), epoch["datum"]["anchors"]
    for name, position in placed.items():
        axes = "z" if position[0] is None else "xyz"
        holds = name in epoch["datum"]["stable"] and name not in anchors
        _add(body, "point", id=name, **_coordinates(position), adj=axes.upper() if holds else axes)
    stations = frozenset(one.station for one in cycle.rounds)
    for one in cycle.rounds:
        if one.station in placed and (one.readings or one.coordinates):
            _add_sights(body, site, reduce_round(site, one, stations), epoch, placed)
        if one.levels:
            group = _add(body, "height-differences")
            for name in {name for level in one.levels for name in level[:2]} - placed.keys():
                _add(body, "point", id=name, adj="z")
            for start, end, rise, sigma in one.levels:
                _add(group, "dh", **{"from": start}, to=end, val=f"{rise:.6f}", stdev=f"{sigma / MM:.5f}")
    for name in (name for name in anchors if name in placed):
        is_height = placed[name][0] is None
        _add_observed(
            body,
            name,
            [None, None, anchors[name]["position_m"][2]] if is_height else anchors[name]["position_m"],
            anchors[name]["cov_mm2"],
        )
    for fix in (fix for one in cycle.rounds for fix in one.fixes):
        if fix.point in placed and not any(
            fix.point == seen.point for one in cycle.rounds for seen in one.readings
        ):
            _add_observed(body, fix.point, list(fix.position), (np.array(fix.covariance) / MM**2).tolist())
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"


def _add(parent: ElementTree.Element, tag: str, **attributes: str) -> ElementTree.Element:
    return ElementTree.SubElement(parent, tag, attributes)


def _coordinates(position: list) -> dict[str, str]:
    return {
        axis: f"{position[ours]:.7f}"
        for axis, ours in zip("xyz", _NORTH_FIRST, strict=True)
        if position[ours] is not None
    }


def _add_observed(body: ElementTree.Element, name: str, position: list, covariance_mm2: list) -> None:
    group, axes = (_add(body, "coordinates"), [axis for axis in _NORTH_FIRST if position[axis] is not None])
    _add(group, "point", id=name, **_coordinates(position))
    covariance = np.array(covariance_mm2)[np.ix_(axes, axes)] + 1e-7 * np.eye(len(axes))
    upper = covariance[np.triu_indices(len(axes))]
    _add(group, "cov-mat", dim=str(len(axes)), band=str(len(axes) - 1)).text = " ".join(
        f"{one:.8f}" for one in upper
    )


def _add_sights(
    body: ElementTree.Element, site: Site, sights: Sights, epoch: Document, placed: Document
) -> None:
    name = sights.station.name
    entry, group = epoch["stations"][name], _add(body, "obs", **{"from": name})
    bending = (entry["refraction_k"] - site.refraction_k * site.curvature) / (2 * EARTH_RADIUS)
    sigmas = Setup(sights, np.array(entry["variance_factors"]), np.zeros(2)).sigmas / [CC, CC, MM]
    for target, (direction, zenith, slope), deviations, rise in zip(
        sights.targets, sights.values, sigmas, sights.rise, strict=True
    ):
        if target not in placed or name in epoch["points"].get(target, {}).get("lost_sights", ()):
            continue
        values = (
            direction % (2 * np.pi) / GON,
            (zenith + bending * slope * np.sin(zenith)) / GON,
            slope / (1 + entry["scale_ppm"] * PPM),
        )
        for tag, value, deviation in zip(
            ("direction", "z-angle", "s-distance"), values, deviations, strict=True
        ):
            heights = {"to_dh": f"{rise:.5f}"} if rise and tag != "direction" else {}
            _add(group, tag, to=target, val=f"{value:.8f}", stdev=f"{deviation:.5f}", **heights)
