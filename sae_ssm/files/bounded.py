"""Unpack compressed data and parse JSON, refusing what would exhaust the memory."""

from __future__ import annotations

import gzip
import io
import json
import re
import zipfile
import zlib
from typing import IO, Any

from sae_ssm.exceptions import FileFormatError, SizeError
from sae_ssm.memory import LIMIT_VARIABLE, memory_limit

MAX_BYTES = 1_000_000_000
MAX_DEPTH = 100
GROWTH = 10  # parsed text takes about this many times its own size
_CHUNK = 1 << 20
_DAMAGED = (OSError, EOFError, ValueError, zlib.error, zipfile.BadZipFile)


def _require_size(size: int, name: str) -> None:
    limit = min(MAX_BYTES, memory_limit() / GROWTH)
    if size > limit:
        way = "Split the data" if limit == MAX_BYTES else f"Raise {LIMIT_VARIABLE}"
        raise SizeError(
            f"{name} unpacks to more than the limit of {limit / 1e6:,.6g} MB. "
            f"{way}, if you trust the file."
        )


def _measure(stream: IO[bytes] | gzip.GzipFile, name: str, size: int = 0) -> int:
    """Add a stream's length to `size`, keeping none of it."""
    while chunk := stream.read(_CHUNK):
        size += len(chunk)
        _require_size(size, name)
    return size


def gunzip(data: bytes, name: str) -> bytes:
    """The content of gzipped data. It is measured first, since the stated size may be false."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            size = _measure(stream, name)
            stream.seek(0)
            return stream.read(size)
    except SizeError:
        raise
    except _DAMAGED as error:
        raise FileFormatError(f"{name} is damaged, or is not a gzip file: {error}.") from None


def open_zip(data: bytes, name: str) -> zipfile.ZipFile:
    """A zip archive whose members are whole, and together within the limit."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        members = archive.infolist()
        _require_size(sum(member.file_size for member in members), name)
        size = 0
        for member in members:
            # zipfile cannot bound what the other methods unpack in one step.
            if member.flag_bits & 1 or member.compress_type not in (0, zipfile.ZIP_DEFLATED):
                raise FileFormatError(
                    f"{name} is a zip file with a password or an unusual compression. "
                    "Unpack it first."
                )
            member.file_size += 1  # so that a member longer than it claims shows itself
            with archive.open(member) as stream:
                start, size = size, _measure(stream, name, size)
            member.file_size -= 1
            if size - start != member.file_size:
                raise zipfile.BadZipFile(f"{member.filename!r} is not of its stated size")
    except (SizeError, FileFormatError):
        raise
    except (*_DAMAGED, NotImplementedError) as error:
        raise FileFormatError(f"{name} is a damaged zip file or workbook: {error}.") from None
    return archive


def parse_json(data: bytes | str, name: str, **options: Any) -> Any:
    """Parsed JSON, nested at most `MAX_DEPTH` deep. `options` go to `json.loads`."""
    try:
        text = data if isinstance(data, str) else data.decode(json.detect_encoding(data))
        if _too_deep(text):
            raise FileFormatError(f"{name} holds JSON nested more than {MAX_DEPTH} levels deep.")
        return json.loads(text, **options)
    except FileFormatError:
        raise
    except (ValueError, RecursionError) as error:
        raise FileFormatError(f"{name} is damaged, or is not JSON: {error}.") from None


def _too_deep(text: str) -> bool:
    depth = 0
    unescaped = text.replace("\\\\", "").replace('\\"', "")
    for token in re.finditer(r'"[^"]*"?|([\[{])|([\]}])', unescaped):
        if token.lastindex:
            depth += 1 if token.lastindex == 1 else -1
            if depth > MAX_DEPTH:
                return True
    return False
