"""A site's results for the terminal."""

import math

from ...processing.document import Document
from .console import figure, figures, print_table

RELOAD = "The files have changed since the daemon loaded them. Reload it, with systemctl reload or SIGHUP."
_AXES_MM = ("East mm", "North mm", "Height mm")


def _when(time: str | None) -> str:
    return time[:19].replace("T", " ") if time else "-"


def print_epoch(epoch: Document) -> None:
    datum = epoch["datum"]
    frame = (
        f"{len(datum['stable'])} stable marks hold the frame"
        if datum["state"] == "ok"
        else datum["reason"] or "nothing was seen"
    )
    print(f"Epoch {epoch['epoch']}, {_when(epoch['time'])} UTC: {frame}.")

    def remark(point: Document) -> str:
        if point["status"] != "ok":
            return f"{point['status']}: {point['reason']}"
        kinds: dict[bool | None, str] = {True: "reference", False: "MOVED reference"}
        kind = kinds.get(point.get("stable"), "significant" * bool(point["significant"]))
        return kind if point["displacement_mm"] else f"{kind} (no baseline yet)".strip()

    rows = (
        (name, *figures(one["displacement_mm"], 2, "+"), figure(one["detectable_mm"], 1), remark(one))
        for name, one in epoch["points"].items()
    )
    print_table("", ("<Point", *_AXES_MM, "Detectable", "<"), rows)
    rows = (
        (name, figure(one["length_m"], 4), figure(one["change_mm"], 2, "+"), figure(one["change_sigma_mm"]))
        for name, one in epoch["distances"].items()
    )
    print_table("Distances", ("<Distance", "Length m", "Change mm", "Sigma"), rows)
    rows = (
        (name, *(cell for key in ("tilt_mm", "tilt_change_mm") for cell in figures(one.get(key), 1, "+", 2)))
        for name, one in epoch["towers"].items()
    )
    print_table("Towers", ("<Tower", "Tilt east mm", "north", "Change east mm", "north"), rows)
    print_table(
        "Alarms",
        ("<Level", "<Subject", "<Rule", "<Cause"),
        ((one["level"], one["subject"], one["rule"], one["cause"]) for one in epoch["alarms"]),
    )
    print(flush=True)


def print_alarms(alarms: list[Document]) -> None:
    for alarm in alarms:
        notes = [f"since {_when(alarm['since'])}"] * bool(alarm["since"]) + ["latched"] * alarm["latched"]
        notes += [f"acknowledged by {alarm['acknowledged_by']}"] * alarm["acknowledged"]
        notes += [f"shelved until {_when(alarm['shelved_until'])}"] * bool(alarm["shelved_until"])
        print(
            f"{(alarm['level'] or 'normal').upper():9}{alarm['subject']} [{alarm['rule']}]: "
            f"{alarm['message']}\n{'':9}{', '.join(notes)}"
        )
    if not alarms:
        print("No alarms.")


def print_events(events: list[Document]) -> None:
    def details(event: Document) -> str:
        if not (event["by"] or event["level"] or event["cause"] == "object"):
            return "back to normal"
        return f"by {event['by']}. {event['comment'] or ''}" if event["by"] else event["message"]

    rows = [
        (_when(one["time"]), one["subject"], one["rule"], one["change"], one["level"] or "-", details(one))
        for one in events
    ]
    print_table("", ("<Time, UTC", "<Subject", "<Rule", "<Event", "<Level", "<"), rows)
    if not events:
        print("No events.")


def print_status(state: Document) -> None:
    print(f"{state['site']}: {(state['level'] or '').upper()} {state['headline']}".replace(":  ", ": "))
    print(f"The daemon is {'running' if state['running'] else 'NOT running'}.")
    if state["needs_reload"]:
        print(RELOAD)
    if state["epoch"]:
        seen = f"{state['points'].get('ok', 0)} of {sum(state['points'].values())} points seen"
        print(
            f"Epoch {state['epoch']}, {_when(state['time'])} UTC{', STALE' * state['stale']}: {seen}, "
            f"datum {state['datum']['state']}."
        )
    if state["alarms"]:
        print()
        print_alarms(state["alarms"])
    print_table(
        "Largest displacements",
        ("<Point", "mm"),
        ((one["subject"], figure(one["displacement_3d_mm"], 1)) for one in state["largest"][:5]),
    )
    _print_delivery(state["outputs"])
    print(
        f"\nStore {state['store_mb']:.0f} MB, disk {state['free_mb']:,.0f} MB free, "
        f"last backup {state['backup'] or 'none'}."
    )


def print_node(state: Document) -> None:
    print(f"The node {state['node']} is {'running' if state['running'] else 'NOT running'}.")
    print(f"Rounds: {state['rounds']}, the last at {_when(state['time'])} UTC.", *state["faults"], sep="\n")
    _print_delivery(state["outputs"])


def _print_delivery(outputs: Document) -> None:
    rows = (
        (name, one["waiting"], one["refused"], one["shed"], one["trouble"] or one["last_refusal"] or "")
        for name, one in outputs.items()
    )
    print_table("Delivery", ("<Output", "Waiting", "Refused", "Shed", "<"), rows)


def print_baseline(baseline: Document) -> None:
    def remark(point: Document) -> str:
        carried = f", carrying {math.hypot(*point['carried_mm']):.1f} mm" if point["carried_mm"] else ""
        return (
            "complete" if point["complete"] else f"{point['epochs']} of {baseline['epochs']} epochs"
        ) + carried

    rows = (
        (
            name,
            *figures(one["position_m"], 4),
            *figures(one["sigma_mm"]),
            one["since_epoch"] or "-",
            remark(one),
        )
        for name, one in baseline["points"].items()
    )
    print_table("", ("<Point", "East m", "North m", "Height m", "± mm", "", "", "From epoch", "<"), rows)
    if baseline["withheld"]:
        print("\nThe true baseline was lost with the store. These are not used until you run baseline --new.")
    rows = (
        (
            _when(act["time"]),
            act["kind"],
            ", ".join(act["points"]) or "all",
            act["by"],
            act["reason"] + " (from the next epoch)" * (not act["applied"]),
        )
        for act in baseline["acts"]
    )
    print_table("Changes", ("<Time, UTC", "<Kind", "<Points", "<By", "<Reason"), rows)
