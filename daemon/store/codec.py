"""Our values as bytes. All of it is JSON, or JSON and raw arrays; nothing stored can run code."""

import types
import typing
import zlib
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
import orjson
from pydantic import TypeAdapter

Value = TypeVar("Value")


@cache
def _adapter(kind: Any) -> TypeAdapter:
    return TypeAdapter(kind)


def to_json(value: object, kind: Any = None) -> bytes:
    return _adapter(kind or type(value)).dump_json(value, exclude_defaults=True)


def from_json(kind: type[Value], body: bytes) -> Value:
    return _adapter(kind).validate_json(body)


def squeeze(body: bytes) -> bytes:
    """Its checksum also shows a damaged row, which SQLite itself would not notice."""
    return zlib.compress(body, 1)


def pack(value: object) -> bytes:
    """A tree of dataclasses that hold arrays: a line of JSON, then the arrays' bytes."""
    arrays = bytearray()

    def plain(part: Any) -> Any:
        if isinstance(part, np.ndarray):
            described = [part.dtype.str, part.shape, len(arrays)]
            arrays.extend(part.tobytes())
            return described
        if is_dataclass(part):
            return {field.name: plain(getattr(part, field.name)) for field in fields(part)}
        return {key: plain(one) for key, one in part.items()} if isinstance(part, dict) else part

    return squeeze(orjson.dumps(plain(value)) + b"\n" + arrays)


def unpack(kind: type[Value], body: bytes) -> Value:
    head, _, arrays = zlib.decompress(body).partition(b"\n")

    def built(kind: Any, part: Any) -> Any:
        origin, arguments = typing.get_origin(kind), typing.get_args(kind)
        if part is None:
            return None
        if origin is types.UnionType:
            return built(arguments[0], part)
        if kind is np.ndarray:
            dtype, shape, offset = part
            return np.frombuffer(arrays, dtype, int(np.prod(shape)), offset).reshape(shape).copy()
        if isinstance(kind, type) and is_dataclass(kind):
            return kind(
                **{one.name: built(one.type, part[one.name]) for one in fields(kind) if one.name in part}
            )
        if origin is dict:
            return {key: built(arguments[1], one) for key, one in part.items()}
        return tuple(part) if origin is tuple else part

    return built(kind, orjson.loads(head))
