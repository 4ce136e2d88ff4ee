"""The content of a file or a stream, unpacked."""

import bz2
import gzip
import io
import lzma
import mmap
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any, TypeAlias

from kronmap.errors import KronmapError, TraceError
from kronmap.io.limits import Limits, require_within
from kronmap.io.text import decode
from kronmap.linalg.memory import require_memory

Location: TypeAlias = str | os.PathLike[str]
HEAD_BYTES = 2**20
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BLOCK = 2**24
_TABLES = {".csv", ".tsv", ".swf", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".npy", ".mat"}


@dataclass
class Source:
    """A file's content.

    Attributes:
        content: The bytes; or the path of a long, plain file, which a library may read in place.
        name: The name in messages.
        suffix: The suffix under any packing, in lower case.
        encoding: That of the text, if the user gave it.
    """

    content: bytes | Path
    name: str
    suffix: str
    limits: Limits
    encoding: str | None = None
    notes: list[str] = field(default_factory=list)

    @cached_property
    def data(self) -> bytes:
        """All the bytes."""
        if isinstance(self.content, Path):
            return self.content.read_bytes()
        return self.content

    @cached_property
    def head(self) -> bytes:
        """The first bytes, which show the format."""
        with self.mapped() as view:
            return view[:HEAD_BYTES]

    @contextmanager
    def mapped(self) -> Iterator[bytes | mmap.mmap]:
        """Yield the bytes, of which only those that are looked at are read."""
        if isinstance(self.content, bytes):
            yield self.content
            return
        with self.content.open("rb") as file:
            view = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        with view:
            yield view

    def require(self, limit: str, found: float) -> None:
        """Refuse this file if a size is past the limit of that name."""
        require_within(self.limits, limit, found, self.name)

    def members(self) -> list[str]:
        """Return the files in a zip archive, having checked their unpacked size."""
        if not self.head.startswith(b"PK\x03\x04"):
            return []
        try:
            entries = zipfile.ZipFile(io.BytesIO(self.data)).infolist()
        except (zipfile.BadZipFile, ValueError, NotImplementedError):
            raise TraceError(f"{self.name} is a damaged zip archive.") from None
        self.require("unpacked_bytes", sum(entry.file_size for entry in entries))
        names = (entry.filename for entry in entries if not entry.is_dir())
        return [name for name in names if not PurePath(name).name.startswith(".")]

    def choose(self, what: str, found: list[str], likely: list[str], wanted: str | None) -> str:
        """Take the part that was asked for, or the only likely one, or else list them."""
        listing = ", ".join(found[:30]) or "none"
        if wanted is not None and wanted not in found:
            raise TraceError(f"{self.name} has no {what} {wanted!r}; it has: {listing}.")
        if wanted is None and len(likely) != 1:
            raise TraceError(f"{self.name}: choose a {what} with --part. It has: {listing}.")
        if wanted is None and len(found) > 1:
            self.notes.append(f"Took the {what} {likely[0]!r} of: {listing}. --part takes another.")
        if wanted is None:
            return likely[0]
        return wanted

    def unzipped(self, wanted: str | None) -> "Source":
        """Return one file of a zip archive."""
        found = self.members()
        others = [n for n in found if not PurePath(n).name.lower().startswith(("readme", "licen"))]
        tables = [n for n in others if _TABLES.intersection(PurePath(n.lower()).suffixes)]
        member = self.choose("file", found, tables or others, wanted)
        with parsing(self, "a zip archive"):
            data = zipfile.ZipFile(io.BytesIO(self.data)).read(member)
        inner = _unpacked(data, f"{self.name} ({member})", member, self.limits, TraceError)
        return replace(inner, encoding=self.encoding, notes=self.notes)

    def text(self) -> bytes:
        """Return the content in UTF-8, with LF or CRLF line ends."""
        decoded = decode(self.data, self.encoding)
        if self.encoding is None and not decoded.encoding.startswith(("ascii", "utf")):
            self.notes.append(
                f"The text is not valid UTF-8, and was read as {decoded.encoding}. If names or"
                " labels look garbled, give the right one with --encoding, as in --encoding utf-8."
            )
        data = (
            self.data
            if decoded.encoding == "ascii" and not self.encoding
            else decoded.text.encode()
        )
        if ends_lines_with_cr(data):
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return _unfenced(data.removesuffix(b"\x1a"))


def ends_lines_with_cr(text: bytes) -> bool:
    """Tell whether lines end in a carriage return alone, as on old Macs."""
    head = text[:HEAD_BYTES]
    return head.count(b"\r") > head.count(b"\r\n") + 1


def _unfenced(text: bytes) -> bytes:
    """Blank the lines of a Markdown fence that was copied with the text."""
    opening = re.match(rb"\s*```\w*", text[:64])
    if opening is None:
        return text
    return b"\n" * opening[0].count(b"\n") + text[opening.end() :].rstrip().removesuffix(b"```")


@contextmanager
def parsing(source: Source, what: str, error: type[KronmapError] = TraceError) -> Iterator[None]:
    """Report a library's failure as a damaged file; each library has errors of its own."""
    try:
        yield
    except (KronmapError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as cause:  # A panic in a Rust library is no `Exception`.
        reason = str(cause).strip().partition("\n")[0][:200].rstrip(".")
        raise error(f"{source.name} cannot be read as {what}: {reason}.") from None


def open_source(path: Location, limits: Limits | None, error: type[KronmapError]) -> Source:
    """Open a file, or standard input for "-", and undo gzip, bzip2 or xz."""
    name = os.fspath(path)
    limits = limits or Limits()
    try:
        if name == "-":
            name = "Standard input"
            return _unpacked(_drain(sys.stdin.buffer, name, limits), name, "", limits, error)
        if Path(name).is_file():
            return _open_file(Path(name), name, limits, error)
        with open(name, "rb") as pipe:
            return _unpacked(_drain(pipe, name, limits), name, name, limits, error)
    except OSError as cause:
        raise error(f"{name} cannot be read: {cause.strerror or cause}.") from None


def _open_file(path: Path, name: str, limits: Limits, error: type[KronmapError]) -> Source:
    size = path.stat().st_size
    require_within(limits, "unpacked_bytes", size, name)
    require_memory(size, f"Reading {name}")
    if size > HEAD_BYTES:
        source = Source(path, name, path.suffix.lower(), limits)
        if not source.head.startswith(tuple(_PACKED)):
            return source
    return _unpacked(path.read_bytes(), name, name, limits, error)


def _drain(stream: Any, name: str, limits: Limits, packed: io.BytesIO | None = None) -> bytes:
    parts = []
    size = 0
    while part := stream.read(_BLOCK):
        parts.append(part)
        size += len(part)
        require_within(limits, "unpacked_bytes", size, name)
        if packed is not None:  # Judge the whole by the start, so that a bomb is refused at once.
            at_least = size * len(packed.getvalue()) / packed.tell() / 1.5
            require_within(limits, "unpacked_bytes", at_least, name)
        require_memory(size, f"Reading {name}")
    return b"".join(parts)


def _unpacked(
    data: bytes, name: str, filename: str, limits: Limits, error: type[KronmapError]
) -> Source:
    path = PurePath(filename.lower())
    for magic, opener in _PACKED.items():
        if data.startswith(magic):
            try:
                packed = io.BytesIO(data)
                data = _drain(opener(packed), name, limits, packed)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as cause:
                raise error(f"{name} is damaged or cut off: {cause}.") from None
            break
    if not data[:4096].strip() and not data.strip():
        raise error(f"{name} is empty.")
    if path.suffix in (".gz", ".bz2", ".xz"):
        suffix = PurePath(path.stem).suffix
    else:
        suffix = path.suffix
    return Source(data, name, suffix, limits)
