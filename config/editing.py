"""Writes users' files without losing their comments, and never leaves one half written."""

import os
import shutil
from pathlib import Path

import tomlkit

from ..processing.errors import InputError, JobError
from .text import read_text
from .toml_file import MOST_MIB, Place

EXAMPLES = Path(__file__).parent / "examples"


def replace_file(path: Path, text: str) -> None:
    path = path.resolve()
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    except OSError as error:
        raise JobError(
            f"{path} cannot be written ({error.strerror}). Check the folder and its rights."
        ) from None


def set_keys(path: Path, values: dict[Place, object]) -> None:
    document = tomlkit.parse(read_text(path, MOST_MIB))
    for (*tables, key), value in values.items():
        table = document
        for part in tables:
            table = table[part] if isinstance(part, int) else table.setdefault(part, tomlkit.table())  # pyright: ignore
        table[key] = value  # pyright: ignore
    replace_file(path, tomlkit.dumps(document))


def copy_example(name: str, folder: Path) -> Path:
    """Returns the new site file."""
    sources = [EXAMPLES / name / file for file in ("site.toml", "points.csv")]
    for source in sources:
        if (folder / source.name).exists():
            raise InputError(
                f"{folder / source.name} exists already. Choose another folder, or remove that file."
            )
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} cannot be made ({error.strerror}). Choose another folder.") from None
    for source in sources:
        replace_file(folder / source.name, source.read_text(encoding="utf-8"))
    return folder / "site.toml"
