"""Walks an XML file element by element, with line numbers and without entities."""

import re
from collections.abc import Callable
from pathlib import Path
from xml.parsers import expat

from ...processing.errors import InputError

_DEEPEST = 32


def walk_xml(
    path: Path,
    content: bytes,
    opened: Callable[[str, dict[str, str]], None],
    closed: Callable[[str, str], None],
) -> None:
    """Calls `opened(tag, attributes)` and `closed(tag, text)`; an `InputError` gains its place.

    This drives expat directly: a tree has no line numbers, and is several times slower.
    """
    # Two spellings that gama-local takes, and expat does not.
    odd = re.match(rb"\s*<\?xml[^>]*encoding\s*=\s*.(?:utf8|cp-(125\d))", content, re.I)
    parser = expat.ParserCreate(None if not odd else f"cp{odd[1].decode()}" if odd[1] else "utf-8")
    parser.buffer_text = True
    text: list[str] = []
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > _DEEPEST:
            raise InputError(f"elements are nested more than {_DEEPEST} deep. Close each one.")
        text.clear()
        opened(tag.rpartition(":")[2], attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        closed(tag.rpartition(":")[2], "".join(text))

    def refuse_entity(*_: object) -> None:
        raise InputError("XML entities are not accepted. Write their text out in full.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = text.append
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        parser.Parse(content.lstrip(b" \t\r\n"), True)
    except InputError as error:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: {error}") from None
    except expat.ExpatError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not well-formed XML ({expat.ErrorString(error.code)}). "
            "Check the tags and quotes there, and the encoding named in the first line."
        ) from None
    except (LookupError, ValueError) as error:
        raise InputError(f"{path}: its encoding cannot be read ({error}). Save it as UTF-8.") from None
