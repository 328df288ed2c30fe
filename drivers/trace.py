"""A wire log that a user can send in, and that a test can replay."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from ..processing.errors import InputError
from ..processing.units import iso_time

_LARGEST = 50 << 20  # then the log moves to NAME.1, so that a forgotten one cannot fill the disk
_writing = threading.Lock()


@dataclass(frozen=True)
class Trace:
    """Lines of `TIME <tab> DEVICE <tab> > or < <tab> BYTES`, the bytes with backslash escapes."""

    path: Path
    device: str = ""

    def start(self) -> "Trace":
        try:
            self.path.open("a").close()
        except OSError as error:
            raise InputError(
                f"--trace {self.path}: {error.strerror}. Name a file that can be written."
            ) from None
        return self

    def record(self, way: str, data: bytes) -> None:
        text = data.decode("latin-1").encode("unicode_escape").decode()
        try:
            with _writing, self.path.open("a", encoding="utf-8") as file:
                file.write(f"{iso_time(datetime.now(UTC))}\t{self.device}\t{way}\t{text}\n")
                if file.tell() > _LARGEST:
                    self.path.replace(f"{self.path}.1")
        except OSError:
            pass  # measuring matters more than its log

    def messages(self) -> Iterator[tuple[str, bytes]]:
        """What went each way on this device's line."""
        for line in self.path.read_text(encoding="utf-8").splitlines():
            _, device, way, text = line.split("\t")
            if device == self.device:
                yield way, text.encode().decode("unicode_escape").encode("latin-1")
