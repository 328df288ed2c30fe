"""The commands for the methods of the texts: towers, design, GNSS, scatter and refraction."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ...processing.errors import InputError
from .arguments import (
    Angles,
    Columns,
    Json,
    Report,
    Since,
    Site,
    Until,
    Xy,
    about,
    moment,
    one_of,
    site_and_store,
    table_options,
)
from .console import progress_bar, say, show


def tilt(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A field book; the simplest is section,east,north,height.")
    ],
    height: Annotated[
        float | None, Option(min=0.01, max=2000, metavar="M", help="The tower's full height.")
    ] = None,
    limit: Annotated[
        str | None,
        Option(
            metavar="NAME|MM",
            help="chimney-metal, chimney-masonry, sp-22.13330, lattice-tower, mast, or your own.",
        ),
    ] = None,
    sigma_mm: Annotated[
        float | None,
        Option(min=0.0001, max=1000, metavar="MM", help="Of lengths that state none [default: 5]."),
    ] = None,
    sigma_arcsec: Annotated[
        float | None,
        Option(min=0.001, max=3600, metavar="SEC", help="Of angles that state none [default: 5]."),
    ] = None,
    xy: Xy = None,
    angles: Angles = None,
    columns: Columns = None,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """A tower's tilt, twist and shape from a field book."""
    from ...drivers.files.field_book import Sigmas, read_field_books
    from ...processing.tower.limits import checked_limit
    from ...processing.tower.survey import tower_survey
    from ...processing.units import ARCSEC, MM
    from .readable_towers import print_tower

    sigmas = Sigmas((sigma_mm or 5) * MM, (sigma_arcsec or 5) * ARCSEC, bool(sigma_mm or sigma_arcsec))
    towers = []
    with about(file):
        for book in read_field_books(file, table_options(xy, angles, columns), sigmas):
            book.height = height or book.height
            book.limit = limit and checked_limit(limit, book.height)
            towers.append(tower_survey(book))
    if report:
        from ...config.editing import replace_file
        from ..web.method_reports import tower_report

        replace_file(report, tower_report(towers))
    result = towers[0] if len(towers) == 1 else {"towers": {tower["tower"]: tower for tower in towers}}
    show(result, as_json, lambda _: [print_tower(tower) for tower in towers])


def design(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A site file, or a gama-local network with or without values.")
    ],
    tolerance_mm: Annotated[
        float | None, Option(min=0.001, max=1e6, metavar="MM", help="Say what accuracy this movement needs.")
    ] = None,
    search: Annotated[bool, Option("--search", help="Find the best position of a site's station.")] = False,
    station: Annotated[str | None, Option(metavar="ID", help="Which station; by default the first.")] = None,
    criterion: Annotated[
        str, Option(metavar="E|A|D|I", help="Worst direction, radial error, volume, or roundness.")
    ] = "E",
    positions: Annotated[int, Option(min=4, max=100_000, metavar="N", help="How many to try.")] = 2500,
    report: Report = None,
    as_json: Json = False,
) -> None:
    """Predict accuracy before measuring; no instrument is needed."""
    from .readable_methods import print_design

    tolerance = tolerance_mm and tolerance_mm / 1000
    one_of("--criterion", criterion, tuple("EADI"))
    if file.is_dir() or file.suffix.lower() == ".toml":
        from ..opening import open_site
        from ..planning import site_design
        from ..positioning import best_position

        settings = open_site(file)
        with about(settings.path):
            result = site_design(settings, tolerance)
            if search or station or report or settings.file.design.area:
                names = tuple(one.id for one in settings.file.station)
                table = settings.file.station[names.index(one_of("--station", station, names) or names[0])]
                with progress_bar("Searching") as progress:
                    result["search"] = best_position(settings, table, criterion, positions, progress)
    else:
        from ...drivers.files.surveys import read_survey
        from ...processing.accuracy.scheme import network_design

        if search or station:
            raise InputError(
                "The search for a station's position needs a site file. Write one with plumbwatch init."
            )
        with about(file):
            result = network_design(read_survey(file, planned=True), tolerance)
    if report:
        from ...config.editing import replace_file
        from ..web.method_reports import design_report

        replace_file(report, design_report(result, file.stem))
    show(result, as_json, print_design)


def gnss(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A table of id,x,y,z with sx,sy,sz or cxx,cxy,cxz,cyy,cyz,czz.")
    ],
    epsg: Annotated[int | None, Option(metavar="CODE", help="The grid, such as 32633.")] = None,
    meridian: Annotated[
        float | None,
        Option(min=-180, max=360, metavar="DEG", help="Or a Gauss-Krüger zone's central meridian."),
    ] = None,
    scale: Annotated[float, Option(min=0.99, max=1.01, metavar="K", help="On that meridian.")] = 1.0,
    false_easting: Annotated[float, Option(min=-1e8, max=1e8, metavar="M")] = 500_000.0,
    false_northing: Annotated[float, Option(min=-1e8, max=1e8, metavar="M")] = 0.0,
    ellipsoid: Annotated[
        str, Option(metavar="NAME", help="As PROJ names it: WGS84, GRS80, krass, bessel.")
    ] = "WGS84",
    columns: Columns = None,
    as_json: Json = False,
) -> None:
    """Turn geocentric X, Y, Z into grid coordinates."""
    from ...drivers.gnss import grid_positions
    from ...processing.gnss import Grid, Projection
    from .readable_methods import print_grid_positions

    if (epsg is None) == (meridian is None):
        raise InputError("The grid is not known. Give either --epsg or --meridian.")
    result = grid_positions(
        file,
        Grid(Projection(epsg, meridian, scale, false_easting, false_northing, ellipsoid)),
        table_options(columns=columns),
    )
    for warning in result["warnings"]:
        say(warning)
    show(result, as_json, print_grid_positions)


def scatter(
    file: Annotated[Path, Argument(metavar="FILE", help="A table of series,value.")],
    columns: Columns = None,
    as_json: Json = False,
) -> None:
    """Compare the scatter of instruments or observers."""
    from ...config.table import Table
    from ...processing.accuracy.scatter import scatter_entry
    from .readable_methods import print_scatter

    table, series = Table(file, ("series", "value", "remark"), table_options(columns=columns)), {}
    table.require("series", "value")
    for row in table.rows():
        series.setdefault(row.name("series"), []).append(row.number("value"))
    with about(file):
        show(scatter_entry(series), as_json, print_scatter)


def refraction(site: Site, since: Since = "30d", until: Until = None, as_json: Json = False) -> None:
    """Zenith angles at a temperature gradient of zero."""
    from ..refraction import refraction_entry
    from .readable_methods import print_refraction

    settings, store = site_and_store(site)
    with store:
        epochs = store.results.between(moment("--since", since), moment("--until", until))
        result = refraction_entry(
            settings, ((number, store.record.cycle(store.record.row(cycle))) for number, cycle in epochs)
        )
    show(result, as_json, print_refraction)
