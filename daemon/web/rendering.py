"""The templates, with the filters that they share. Everything that goes in is escaped."""

import hashlib
import math
from collections.abc import Callable
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

import jinja2

from ... import __version__
from ..alarms.messages import headline
from .figures import link

STATIC = Path(__file__).parent / "static"


def number(value: float | None, decimals: int = 1, sign: str = "") -> str:
    return "–" if value is None else f"{round(value, decimals) + 0.0:{sign}.{decimals}f}".replace("-", "−")


def length(vector: list[float | None] | None) -> float | None:
    return math.hypot(*(one or 0 for one in vector)) if vector else None


def sigma(covariance: list[list[float | None]] | None, axis: int) -> float | None:
    variance = covariance and covariance[axis][axis]
    return None if variance is None else math.sqrt(max(variance, 0))  # pyright: ignore[reportArgumentType]


def moment(time: str | datetime | None) -> str:
    time = datetime.fromisoformat(time) if isinstance(time, str) else time
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S}" if time else "–"


@cache
def static_url(name: str) -> str:
    return f"/static/{name}?{hashlib.sha256((STATIC / name).read_bytes()).hexdigest()[:8]}"


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True, trim_blocks=True, lstrip_blocks=True,
    )  # fmt: skip
    environment.filters |= {
        "number": _or_none(number),
        "size": _or_none(length),
        "sigma": _or_none(sigma),
        "moment": moment,
        "headline": headline,
    }
    environment.globals |= {"link": link, "static": static_url, "version": __version__}
    return environment


def _or_none(function: Callable[..., object]) -> Callable[..., object]:
    """A field that an entry lacks is as unknown as one that is null."""
    return lambda value, *more: function(None if isinstance(value, jinja2.Undefined) else value, *more)


def render(template: str, **context: object) -> str:
    return _environment().get_template(template).render(context)


def render_report(template: str, **context: object) -> str:
    """As one file that needs nothing else."""
    style = (STATIC / "style.css").read_text(encoding="utf-8")
    return render(template, inline_style=style, made=datetime.now(UTC), **context)
