"""The commands that take files in, and give files out."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ...processing.errors import InputError, JobError, counted, listing
from .arguments import (
    Angles,
    Columns,
    Json,
    Since,
    Site,
    Until,
    Xy,
    html_file,
    moment,
    one_of,
    parsed,
    site_and_store,
    table_options,
    words_of,
)
from .console import print_json, progress_bar, say, show

Output = Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Where to write it.")]
_FORMATS = {
    "": "jsonl",
    ".jsonl": "jsonl",
    ".json": "jsonl",
    ".csv": "csv",
    ".xlsx": "xlsx",
    ".gkf": "gama",
    ".xml": "gama",
}


def import_files(
    site: Site,
    files: Annotated[
        list[Path],
        Argument(metavar="FILE", help="GSI, or tables of readings, coordinates, GNSS positions or levels."),
    ],
    station: Annotated[
        str | None, Option(metavar="ID", help="The station, if the file does not name it.")
    ] = None,
    point: Annotated[
        str | None, Option(metavar="ID", help="The point, for a file of one target that does not name it.")
    ] = None,
    time: Annotated[
        str | None, Option("--time", metavar="TIME", help="When it was measured, if the file does not say.")
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="Of times that name none: UTC, +03:00, Europe/Prague.")
    ] = None,
    dates: Annotated[
        str | None, Option(metavar="dmy|mdy", help="Whether the day or the month comes first.")
    ] = None,
    gap: Annotated[
        str | None,
        Option(metavar="DURATION", help="The pause that parts two cycles; by default a repeated sight does."),
    ] = None,
    xy: Xy = None,
    angles: Angles = None,
    columns: Columns = None,
    as_json: Json = False,
) -> None:
    """Bring in history, or a manual survey. Twice adds nothing."""
    from ...config.cells import checked_name, parse_duration, parse_time
    from ...drivers.files.imports import ImportOptions
    from ..importing import import_file
    from ..once import deliver_queued
    from ..pipeline import Pipeline
    from ..run import own_store
    from ..store.lock import holder

    table = table_options(xy, angles, columns, dates, timezone)
    options = ImportOptions(
        table,
        station and parsed("--station", checked_name, station),
        point and parsed("--point", checked_name, point),
        parsed("--time", parse_time, time, table.zone, table.dates) if time else None,
        parsed("--gap", parse_duration, gap) if gap else None,
    )
    settings, store = site_and_store(site)
    with store, store.transaction():
        results = {str(path): import_file(settings, store, path, options) for path in files}
    if user := holder(settings.data_folder):
        say(f"The rounds are stored; plumbwatch {user} is running, and solves them.")
    else:
        with own_store(settings, "import") as store:
            with progress_bar("Solving") as progress:
                Pipeline(settings, store).settle(progress=progress)
            deliver_queued(settings, store)
    if as_json:
        return print_json({path: vars(one) for path, one in results.items()})
    for path, one in results.items():
        print(f"{path}: {one.cycles} new cycles, {one.known_already} known already.")
        if one.unknown_points:
            print(
                f"Kept, but not in the points file: {listing(one.unknown_points)}. "
                "Add them and reprocess to use them."
            )


def export(
    site: Site,
    file_format: Annotated[
        str | None,
        Option(
            "--format", metavar="jsonl|csv|xlsx|gama", help="By default as the output's name ends, or jsonl."
        ),
    ] = None,
    what: Annotated[
        str | None,
        Option(
            metavar="points|distances|towers|readings", help="By default whole epochs for jsonl, else points."
        ),
    ] = None,
    points: Annotated[str | None, Option(metavar="A,B,...", help="Only these; patterns work.")] = None,
    since: Since = None,
    until: Until = None,
    epoch: Annotated[
        int | None,
        Option(min=1, max=10**12, metavar="N", help="Only this one; for gama, by default the last."),
    ] = None,
    output: Output = None,
    as_json: Annotated[bool, Option("--json", help="The same as --format jsonl.")] = False,
) -> None:
    """Write results or readings, oldest first."""
    from ..exports import Selection, export_to

    file_format = one_of("--format", "jsonl" if as_json else file_format, ("jsonl", "csv", "xlsx", "gama"))
    file_format = file_format or _FORMATS.get(output.suffix.lower() if output else "")
    if not file_format:
        raise InputError(
            f"{output}: its ending names no format. Use .csv, .xlsx, .jsonl or .gkf, or --format."
        )
    what = one_of("--what", what, ("points", "distances", "towers", "readings"))
    patterns = tuple(words_of([points])) if points else None
    selection = Selection(what, patterns, moment("--since", since), moment("--until", until), epoch)
    if file_format == "xlsx" and not output:
        raise InputError("A workbook needs a file. Name one with --output.")
    settings, store = site_and_store(site)
    own = (settings.path, settings.folder / settings.file.site.points, store.database.path)
    if output and output.resolve() in (path.resolve() for path in own):
        raise InputError(f"{output} is one of the site's own files. Choose another name.")
    with store:
        count = export_to(settings, store, selection, file_format, output or sys.stdout.buffer)
    if output:
        is_of_epochs = file_format == "gama" or (file_format, what) == ("jsonl", None)
        say(f"Wrote {counted(count, 'epoch' if is_of_epochs else 'row')} to {output}.")


def report(
    site: Site, since: Since = "7d", until: Until = None, output: Output = None, as_json: Json = False
) -> None:
    """Write the periodic report, as HTML for A4."""
    from ...config.editing import replace_file
    from ...processing.units import iso_time
    from ..web.reports import report_data, site_report

    now = datetime.now(UTC)
    period = moment("--since", since) or now, moment("--until", until) or now
    if period[0] >= period[1]:
        raise InputError("--since is not before --until. Swap them.")
    settings, store = site_and_store(site)
    output = html_file(output) or Path(f"plumbwatch-report-{period[1]:%Y-%m-%d}.html")
    with store:
        replace_file(output, site_report(settings, store, *period))
        facts = report_data(settings, store, *period) if as_json else {}
    show(
        facts | {"file": str(output), "since": iso_time(period[0]), "until": iso_time(period[1])},
        as_json,
        lambda _: print(output),
    )


def backup(site: Site, output: Output = None, as_json: Json = False) -> None:
    """Copy the store safely, even while the daemon runs."""
    from ..store.backup import back_up, back_up_in_turn, backup_folder

    settings, store = site_and_store(site)
    with store:
        if output and output.is_dir():
            output = back_up_in_turn(store, output, 10**6)
        elif output and output.exists():
            raise JobError(f"{output} exists already. Name a new file, or a folder.")
        elif output:
            back_up(store, output)
        else:
            output = back_up_in_turn(
                store, backup_folder(settings, store.folder), settings.file.store.backups_kept or 10**6
            )
    show({"file": str(output), "bytes": output.stat().st_size}, as_json, lambda _: print(output))
