"""The commands that set a site up."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, prompt

from ...processing.errors import InputError, PlumbwatchError
from .arguments import Json, Node, Site, TracePath, parsed, trace_to, words_of
from .console import print_json, print_table, say, show

if TYPE_CHECKING:
    from ..learning import Lesson


def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write site.toml and points.csv.")],
    name: Annotated[
        str | None, Option(metavar="TEXT", help="The site's name; by default the folder's.")
    ] = None,
    port: Annotated[
        str | None, Option(metavar="DEVICE", help="The instrument's port; by default that of simulate.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a new site, ready to be edited."""
    import shlex

    from ...config.cells import checked_name
    from ...config.editing import copy_example, set_keys
    from ...config.fields import checked_port

    keys: dict = {("site", "name"): parsed("--name", checked_name, name or folder.resolve().name or "site")}
    keys |= {("station", 0, "port"): parsed("--port", checked_port, port)} if port else {}
    set_keys(path := copy_example("start", folder), keys)
    site = shlex.quote(str(path))
    first = (
        f"plumbwatch learn {site} --afresh   # replaces the example points"
        if port
        else f"plumbwatch simulate {site}   # in a second terminal"
    )
    words = (
        f"Wrote {path} and its points file. "
        f"Next:\n  {first}\n  plumbwatch check {site}\n  plumbwatch run {site}"
    )
    show({"site": str(path), "points": str(folder / "points.csv")}, as_json, lambda _: print(words))


def check(
    site: Site,
    offline: Annotated[bool, Option("--offline", help="Only the files and the layout.")] = False,
    notify: Annotated[bool, Option("--notify", help="Send a test message to each address.")] = False,
    node: Node = None,
    trace: TracePath = None,
    as_json: Json = False,
) -> None:
    """Test the site file, the instruments and the outputs."""
    from ..checking import check_site
    from ..opening import open_site

    checks = []
    for one in check_site(
        open_site(site, node), offline=offline, notify=notify, trace=trace_to(trace), node=node
    ):
        checks.append(one)
        (say if as_json else print)(f"{one.state:8}{one.item}: {one.detail}")
    troubles = [one for one in checks if one.state != "ok"]
    has_failed = any(one.state == "failed" for one in checks)
    if as_json:
        print_json({"ok": not has_failed, "checks": checks})
    elif troubles:
        rows = (
            (one.state, one.item, f"{one.detail}. {one.remedy}")
            for one in sorted(troubles, key=lambda one: one.state)
        )
        print_table("To fix", ("<State", "<Item", "<What to do"), rows)
    else:
        print("\nNothing to fix.")
    raise Exit(int(has_failed))


def learn(
    site: Site,
    sweep: Annotated[bool, Option("--sweep", help="Find the prisms by PowerSearch, with no aiming.")] = False,
    references: Annotated[
        str | None, Option(metavar="A,B,...", help="Make these points references; patterns work.")
    ] = None,
    constant_mm: Annotated[
        float, Option(min=-500, max=500, metavar="MM", help="The prisms' constant, in Leica's convention.")
    ] = 0.0,
    afresh: Annotated[
        bool, Option("--afresh", help="Start a new points file; the old one is kept as a copy.")
    ] = False,
    station: Annotated[str | None, Option(metavar="ID", help="Which station, if there are several.")] = None,
    trace: TracePath = None,
    as_json: Json = False,
) -> None:
    """Teach the site its targets.

    Aim at a target and press Enter, or first type its id and any of the words reference and
    surface, or its constant in mm.
    """
    from contextlib import closing
    from dataclasses import asdict

    from ...config.settings import matching
    from ...drivers.control import Control
    from ..advice import layout_advice
    from ..cycle.field import open_station
    from ..learning import Lesson
    from ..opening import open_site
    from ..run import own_store

    settings = open_site(site, may_lack_points=True)
    tables = [one for one in settings.file.station if one.port and station in (None, one.id)]
    if len(tables) != 1:
        names = ", ".join(one.id for one in settings.file.station if one.port) or "none has a port"
        raise InputError(f"{settings.path}: name one station with --station ({names}).")
    with (
        own_store(settings, "learn") as store,
        closing(open_station(settings, tables[0], Control(), trace_to(trace))) as instrument,
    ):
        if afresh and (epochs := store.results.last_number()):
            raise InputError(
                f"{settings.data_folder} holds {epochs} epochs, whose points --afresh would confuse with "
                "the new ones. Move that folder away first, or leave --afresh out."
            )
        lesson = Lesson(settings, tables[0], instrument, store.results.memory(), afresh=afresh)
        for point in lesson.sweep(constant_mm / 1000) if sweep else ():
            say(_taught(point.name, point.position))
        if not sweep:
            _teach_by_hand(lesson, constant_mm / 1000)
    patterns = tuple(words_of([references or ""]))
    lesson.make_references(matching(patterns, [point.name for point in lesson.points]))
    try:
        warnings = [f"{cause}. {remedy}" for cause, remedy in layout_advice(open_site(site))]
    except InputError as error:
        warnings = [str(error)]
    names = [point.name for point in lesson.points]
    warnings += [f'--references "{one}" matches no point.' for one in patterns if not matching((one,), names)]
    for warning in warnings:
        say(f"Warning: {warning}")
    result = {"points": [asdict(point) for point in lesson.points], "warnings": warnings}
    show(result, as_json, lambda _: print(f"{settings.file.site.points} holds {len(lesson.points)} points."))


def _taught(name: str, position: tuple[float, ...]) -> str:
    return "{}: east {:.3f}, north {:.3f}, height {:.3f}".format(name, *position)


def _teach_by_hand(lesson: "Lesson", constant: float) -> None:
    import shlex

    from ...config.cells import checked_name
    from ...processing.site import Role, Target

    say(
        'Aim, then press Enter. Or first type an id, as in "R1 reference", "P7 17.5" or "S1 surface". q ends.'
    )
    while True:
        print(f"[{lesson.free_name()}] ", end="", file=sys.stderr, flush=True)
        line = sys.stdin.readline()
        if not line or line.strip() == "q":
            return
        try:
            words = shlex.split(line)
            role = Role.REFERENCE if {"reference", "ref"} & set(words) else Role.MONITORED
            target = Target.SURFACE if "surface" in words else Target.PRISM
            words = [word for word in words if word not in ("reference", "ref", "surface", "monitored")]
            own = (
                float(words[1].replace(",", ".")) / 1000 if words[1:] else constant * (target == Target.PRISM)
            )
            if words[2:] or not abs(own) <= 0.5 or (role, target) == (Role.REFERENCE, Target.SURFACE):
                raise ValueError
            name = parsed("The id", checked_name, words[0]) if words else lesson.free_name(role)
            say(_taught(name, lesson.teach(name, role, own, target).position))
        except ValueError:
            say('That is not understood. Type an id, then "reference" or "surface", or a constant in mm.')
        except PlumbwatchError as error:
            say(str(error))


def password(site: Site) -> None:
    """Set the web page's password. Only its hash is stored."""
    from ...config.editing import set_keys
    from ..opening import open_site
    from ..web.guard import hashed

    path = open_site(site, may_lack_points=True).path
    chosen = (
        prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
        if sys.stdin.isatty()
        else sys.stdin.readline().rstrip("\r\n")
    )
    if len(chosen) < 8:
        raise InputError("The password is shorter than 8 characters. Choose a longer one.")
    set_keys(path, {("web", "password_hash"): hashed(chosen)})
    say(f"The hash is in {path}. Reload or restart the daemon.")
