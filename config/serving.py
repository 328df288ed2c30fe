"""The site file's tables about where results go."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from .cells import CellError
from .fields import Address, Duration, Name, PathText, Positive, SecretText, Section, url_of


class MqttTable(Section):
    url: Annotated[str, url_of("mqtt", "mqtts"), Field(repr=False)]
    version: Literal["5", "3.1.1"] = "5"
    username: SecretText | None = None  # so that boxes which share a site file can each have their own
    password: SecretText | None = None
    ca_file: PathText | None = None
    cert_file: PathText | None = None
    key_file: PathText | None = None
    messages_per_second: Positive = 200.0

    @model_validator(mode="after")
    def _tls_is_on(self) -> Self:
        if (self.ca_file or self.cert_file or self.key_file) and not self.url.startswith("mqtts"):
            raise CellError("has certificates, but its url would not use them. Start it with mqtts://.")
        if self.key_file and not self.cert_file:
            raise CellError("has key_file without cert_file. Add it.")
        return self


class InfluxTable(Section):
    url: Annotated[str, url_of("http", "https"), Field(repr=False)]
    database: Name | None = None
    username: str | None = None
    password: SecretText | None = None
    org: Name | None = None
    bucket: Name | None = None
    token: SecretText | None = None
    ca_file: PathText | None = None

    @model_validator(mode="after")
    def _one_api(self) -> Self:
        if (self.database is None) == (self.bucket is None):
            raise CellError("needs either database (version 1), or org, bucket and token (versions 2 and 3).")
        return self


class WebTable(Section):
    listen: Address = "127.0.0.1:8080"
    password_hash: SecretText | None = None
    public_url: Annotated[str, url_of("https", "http")] | None = None
    hosts: tuple[str, ...] = ()


class StoreTable(Section):
    backup_every: Duration = 86_400
    backups_kept: Annotated[int, Field(strict=True, ge=0, le=1000)] = 2
    backup_folder: PathText | None = None
    queue_limit: Annotated[int, Field(strict=True, ge=10)] = 100_000
    free_space_limit_mb: Positive = 200.0
