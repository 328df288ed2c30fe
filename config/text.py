"""Reads a user's file whole, within a stated size, in whatever encoding it was saved."""

import codecs
import stat
from pathlib import Path

from ..processing.errors import InputError

MIB = 1 << 20
_WESTERN_LETTERS = "ÅÄÆÉÖØÜåäæéöøüß".encode("cp1252")  # that may stand alone in a name
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def refuse_larger(path: Path, most_mib: int) -> None:
    """Also refuses what cannot be opened, or is no plain file and so might never end."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: not a plain file. Give the name of a file.")
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Check the name and the folder.") from None
    if status.st_size > most_mib * MIB:
        raise InputError(f"{path}: larger than the limit of {most_mib} MiB. Split the file.")


def read_bytes(path: Path, most_mib: int) -> bytes:
    refuse_larger(path, most_mib)
    return path.read_bytes()


def read_text(path: Path, most_mib: int) -> str:
    """The file's text, with any kind of line end turned into a line feed."""
    content = read_bytes(path, most_mib)
    try:
        text = content.decode(encoding_of(content))
    except UnicodeDecodeError:
        text = "\0"
    text = text.rstrip("\x1a")  # the end mark of DOS
    if "\0" in text:
        raise InputError(f"{path}: not a text file. Save it as text in UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")


def encoding_of(sample: bytes) -> str:
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding
    head = sample[:400]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(sample)
    except UnicodeDecodeError:
        return _code_page(sample[: 4 * MIB])
    return "utf-8-sig"


def _code_page(sample: bytes) -> str:
    """Cyrillic words are all high bytes; Western ones have a high byte among ASCII letters.

    Statistical detectors need prose, and guess wrongly on a few point names among numbers.
    """
    kinds = sample.translate(b"".join(_byte_kind(byte) for byte in range(256)))
    if b"HH" not in kinds and not bytes(byte for byte in set(sample) if byte >= 0xC0).strip(_WESTERN_LETTERS):
        return "cp1252"
    mixed = kinds.count(b"aH") + kinds.count(b"Ha")
    return "cp1251" if kinds.count(b"H") > 2 * mixed else "cp1252"


def _byte_kind(byte: int) -> bytes:
    return b"H" if byte >= 0xC0 else b"a" if bytes([byte]).isalpha() else b" "
