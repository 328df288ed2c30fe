"""The SQLite record of a site."""

from pathlib import Path
from typing import Self

from .alarm_log import AlarmLog
from .database import Database
from .outbox import Outbox
from .record import Record
from .requests import Requests
from .results import Results
from .series import SeriesTable

FILE_NAME = "plumbwatch.sqlite"


class Store:
    """Any thread may use it; each gets a connection of its own."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.database = database = Database(folder / FILE_NAME)
        self.transaction = database.transaction
        self.record = Record(database)
        self.series = SeriesTable(database)
        self.results = Results(database, self.series)
        self.alarms = AlarmLog(database)
        self.outbox = Outbox(database)
        self.requests = Requests(database)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.database.close()
