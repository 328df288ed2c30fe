"""The operator's commands."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ...processing.errors import InputError
from .arguments import (
    By,
    Comment,
    Json,
    Node,
    Rule,
    Since,
    Site,
    Until,
    moment,
    operator,
    parsed,
    site_and_store,
    words_of,
)
from .console import progress_bar, say, show

if TYPE_CHECKING:
    from ...config.settings import Settings

Subject = Annotated[
    str, Argument(metavar="SUBJECT", help="A point, distance, tower or station; patterns work, such as '*'.")
]


def status(site: Site, node: Node = None, as_json: Json = False) -> None:
    """Show the site's state: alarms, movements, queues."""
    from ..host import host_entry, unstored_disk_alarm
    from ..opening import open_site
    from ..overview import needs_reload, node_state, site_state
    from ..store.lock import DAEMON, holder
    from .readable import print_node, print_status

    if node:
        return show(node_state(open_site(site), node), as_json, print_node)
    settings, store = site_and_store(site)
    with store:
        state = site_state(settings, store, unstored=unstored_disk_alarm(settings, store))
        state |= host_entry(settings, store) | {"needs_reload": needs_reload(settings, store)}
    show(state | {"running": holder(settings.data_folder) == DAEMON}, as_json, print_status)


def alarms(
    site: Site,
    history: Annotated[bool, Option("--history", help="List the events, newest first.")] = False,
    since: Since = None,
    until: Until = None,
    as_json: Json = False,
) -> None:
    """List the active alarms, or their history."""
    from .readable import print_alarms, print_events

    with site_and_store(site)[1] as store:
        if history or since or until:
            show(
                store.alarms.events(moment("--since", since), moment("--until", until)), as_json, print_events
            )
        else:
            show([alarm.entry() for alarm in store.alarms.load().active()], as_json, print_alarms)


def ack(
    site: Site,
    subject: Subject,
    rule: Rule = "*",
    by: By = None,
    comment: Comment = None,
    as_json: Json = False,
) -> None:
    """Acknowledge alarms, which ends their reminders."""
    from ..dispatch import acknowledge
    from .readable import print_alarms

    settings, store = site_and_store(site)
    with store:
        changed = acknowledge(settings, store, subject, rule, operator(by), comment)
    show([alarm.entry() for alarm in changed], as_json, print_alarms)


def shelve(
    site: Site,
    subject: Subject,
    duration: Annotated[
        str, Option("--for", metavar="DURATION", help="Such as 8h or 3d; 90 days at most.")
    ] = "8h",
    end: Annotated[bool, Option("--end", help="Take them off the shelf now.")] = False,
    rule: Rule = "*",
    by: By = None,
    comment: Comment = None,
    as_json: Json = False,
) -> None:
    """Silence alarms for a while. They stay listed."""
    from ...config.cells import parse_duration
    from .. import dispatch
    from .readable import print_alarms

    seconds = None if end else parsed("--for", parse_duration, duration)
    settings, store = site_and_store(site)
    with store:
        changed = dispatch.shelve(settings, store, subject, rule, seconds, operator(by), comment)
    show([alarm.entry() for alarm in changed], as_json, print_alarms)


def baseline(
    site: Site,
    new: Annotated[
        bool, Option("--new", help="Start displacements again from zero, with the next epochs.")
    ] = False,
    point: Annotated[
        list[str] | None,
        Option(metavar="ID", help="With --new: only these points or stations."),
    ] = None,
    carry: Annotated[
        list[str] | None,
        Option(metavar="ID", help="Go on without a step, after this prism was replaced or knocked."),
    ] = None,
    from_epoch: Annotated[
        int | None,
        Option(
            min=1, metavar="N", help="With --carry: the last good epoch; by default the one before the step."
        ),
    ] = None,
    reason: Annotated[str, Option(metavar="TEXT", help="Needed for a change, and kept with it.")] = "",
    by: By = None,
    as_json: Json = False,
) -> None:
    """Show or change the baseline; carry a series on."""
    from .. import baselines
    from ..overview import needs_reload
    from .readable import RELOAD, print_baseline

    if (new and carry) or (point and not new) or (from_epoch and not carry):
        raise InputError("Give either --new, with any --point, or --carry, with any --from-epoch.")
    settings, store = site_and_store(site)
    with store:
        if new:
            baselines.new_baseline(settings, store, _named(point, settings), reason, operator(by))
            say(f"The next {settings.site.baseline_epochs} epochs make the new baseline.")
        for name, epoch in (
            baselines.carry(
                settings, store, _named(carry, settings), from_epoch, reason, operator(by)
            ).items()
            if carry
            else ()
        ):
            say(f"From the next epoch, {name} goes on from its displacement in epoch {epoch}.")
        if (new or carry) and needs_reload(settings, store):
            say(f"{RELOAD} If a constant has changed, then give this command again, or the series will step.")
        if as_json or not (new or carry):
            show(baselines.baseline_entry(settings, store), as_json, print_baseline)


def _named(lists: list[str] | None, settings: "Settings") -> list[str]:
    """An id that holds a comma means itself."""
    return [
        name for some in lists or () for name in ([some] if some in settings.site.index else words_of([some]))
    ]


def reprocess(site: Site, as_json: Json = False) -> None:
    """Compute all epochs again from the stored rounds.

    For after a corrected constant or role. It is all or nothing, tells nobody about the past,
    and refreshes InfluxDB. Stop the daemon first.
    """
    from ..once import deliver_queued
    from ..opening import open_site
    from ..pipeline import Pipeline
    from ..run import own_store

    settings = open_site(site)
    with own_store(settings, "reprocess") as store:
        with progress_bar("Reprocessing") as progress:
            count = Pipeline(settings, store).replay(progress=progress)
        deliver_queued(settings, store)
    show(
        {"epochs": count, "settings": settings.fingerprint},
        as_json,
        lambda _: print(f"{count} epochs were computed again."),
    )


def resend(site: Site, since: Since = None, until: Until = None, as_json: Json = False) -> None:
    """Queue again what a server refused, or a whole period."""
    from ..dispatch import queue_again
    from ..once import deliver_queued
    from ..run import own_store
    from ..store.lock import holder

    settings, store = site_and_store(site)
    with store:
        counts = queue_again(settings, store, moment("--since", since), moment("--until", until))
    if not holder(settings.data_folder):
        with own_store(settings, "resend") as store:
            deliver_queued(settings, store)
    lines = [f"{name}: {count} queued" for name, count in counts.items()] or ["The site has no outputs."]
    show(counts, as_json, lambda _: print("\n".join(lines)))
