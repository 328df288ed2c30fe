"""Simulated instruments for a site file, and the commands that make things happen to them."""

import math
import shlex
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np

from ..config.cells import quoted
from ..config.settings import Settings
from ..drivers.simulator.face import Face, Fault, Trouble
from ..drivers.simulator.instrument import Instrument
from ..drivers.simulator.server import PtyServer, TcpServer
from ..drivers.simulator.surfaces import Shaft, Surface, Wall
from ..drivers.simulator.world import SECOND, World
from ..processing.errors import InputError, suggestion
from ..processing.site import Site
from ..processing.tower.model import Shape
from ..processing.tower.sections import algebraic_circle
from ..processing.units import DEGREE, MM
from .cycle.field import port_of

COMMANDS = {
    "move": "POINT EAST NORTH UP   move a prism, or a station's pillar, by so many mm",
    "hide": "POINT                 block the sight",
    "show": "POINT                 clear it again",
    "aim": "POINT                  turn the telescope there by hand, for learn",
    "turn": "DEGREES               turn the circle, as a service does",
    "fault": f"KIND                 one of: {', '.join(Trouble)}",
}


class Rehearsal:
    def __init__(self, settings: Settings, noise: float, speed: float | None) -> None:
        self._settings, self.world = settings, World.of(settings.site, noise=noise)
        self.world.surfaces = _surfaces(settings.site)
        self.faces = {}
        for name, pillar in self.world.pillars.items():
            pillar.collimation, pillar.index_error = 6 * SECOND, -4 * SECOND
            table = settings.station(name)
            instrument = Instrument(
                self.world, name, left_ppm=12.0, serial_number=(table and table.serial_number) or 366_123
            )
            self.faces[name] = Face(instrument, speed=speed)

    def serve(self, stack: ExitStack, port: str | None = None) -> dict[str, str]:
        """On each station's own port; `port` serves the first station alone, there. Returns the ports."""
        stations = self._settings.file.station
        ports = (
            {stations[0].id: port}
            if port and stations
            else {one.id: port_of(self._settings.folder, one.port) for one in stations if one.port}
        )
        if not ports:
            raise InputError(f"{self._settings.path}: no station has a port. Give one a port, or use --tcp.")
        for name, where in ports.items():
            face, url = self.faces[name], urlsplit(where)
            if url.scheme == "socket":
                server = TcpServer(face.respond, url.hostname or "", url.port or 0, face.reconnected)
            elif url.scheme or where.startswith("/dev/"):
                raise InputError(
                    f"{where} is no place for a simulated {name}. "
                    "Use --tcp or --pty, and put that in the site file."
                )
            else:
                server = PtyServer(face.respond, Path(where))
            ports[name] = stack.enter_context(server).port
        return ports

    def obey(self, line: str) -> None:
        world = self.world
        try:
            match shlex.split(line):
                case []:
                    pass
                case ["move", name, *by] if len(by) == 3 and name in world.pillars:
                    world.pillars[name].position += _numbers(by) * MM
                case ["move", name, *by] if len(by) == 3:
                    world.move(self._prism(name), _numbers(by) * MM)
                case ["hide", name]:
                    world.hidden.add(self._prism(name))
                case ["show", name]:
                    world.hidden.discard(self._prism(name))
                case ["aim", name]:
                    for face in self.faces.values():
                        face.instrument.turn_by_hand(self._prism(name))
                case ["turn", degrees]:
                    for pillar in world.pillars.values():
                        pillar.orientation += float(_numbers([degrees])[0]) * DEGREE
                case ["fault", kind]:
                    next(iter(self.faces.values())).faults.append(Fault(Trouble(kind), seconds=3))
                case _:
                    raise ValueError
        except ValueError:
            usage = "\n".join(f"  {name} {words}" for name, words in COMMANDS.items())
            slip = f"{quoted(line.strip())} is not understood. " * (line.strip() != "help")
            raise InputError(f"{slip}The commands are:\n{usage}") from None

    def _prism(self, name: str) -> str:
        if name not in self.world.names:
            raise InputError(f"{quoted(name)} is no prism of the site. {suggestion(name, self.world.names)}")
        return name


def _numbers(words: list[str]) -> np.ndarray:
    numbers = np.array(words, float)
    if not all(map(math.isfinite, numbers)):
        raise ValueError
    return numbers


def _surfaces(site: Site) -> list[Surface]:
    """A shaft under each round tower's reflectorless points, and a small plate under any other."""
    surfaces: list[Surface] = []
    plain = set(np.flatnonzero(site.is_surface).tolist())
    for tower in site.towers:
        rings = [
            [site.index[name] for name in one.points] for one in tower.sections if one.shape == Shape.CIRCLE
        ]
        rings = [ring for ring in rings if plain.issuperset(ring) and len(ring) > 2]
        circles = [
            (circle, site.given[ring, 2].mean())
            for ring in rings
            if (circle := algebraic_circle(site.given[ring, :2]))
        ]
        if len(circles) > 1 and circles[-1][1] > circles[0][1]:
            ((foot, radius), low), ((top, top_radius), high) = circles[0], circles[-1]
            lean = (top - foot) / (high - low)
            surfaces.append(
                Shaft(
                    np.append(foot, low),
                    radius,
                    (radius - top_radius) / (high - low),
                    lambda _, lean=lean: lean,
                )
            )
            plain -= {row for ring in rings for row in ring}
    for row in plain:
        sight = site.given[row] - site.given[len(site.points)]
        across = np.array([sight[1], -sight[0], 0]) / np.hypot(*sight[:2]) * 0.05
        surfaces.append(Wall(site.given[row] - across, site.given[row] + across, reach=0.05))
    return surfaces
