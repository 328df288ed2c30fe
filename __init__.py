"""Plumbwatch: unattended deformation monitoring with robotic total stations.

The names here are the public ones; every module below is internal.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that the command starts quickly.
_HOMES = {
    "config.loader": ["load_site"],
    "config.table": ["TableOptions"],
    "drivers.files.field_book": ["Sigmas", "read_field_books"],
    "drivers.files.surveys": ["read_survey"],
    "processing.accuracy.scheme": ["network_design"],
    "processing.atmosphere": ["Weather"],
    "processing.deformation.comparison": ["compare"],
    "processing.epoch": ["solve_epoch"],
    "processing.errors": ["InputError", "JobError", "PlumbwatchError"],
    "processing.memory": ["Memory"],
    "processing.network.adjustment": ["adjust"],
    "processing.network.report": ["adjustment_report"],
    "processing.rounds": ["Cycle", "Reading", "Round"],
    "processing.tower.survey": ["tower_survey"],
}


def __dir__() -> list[str]:
    return [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
