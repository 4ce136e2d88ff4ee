"""The bytes of a file, unpacked, and its text in UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, TypeAlias

from kronmap.errors import KronmapError, TraceError
from kronmap.io.limits import Limits

Location: TypeAlias = str | os.PathLike[str]
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_BLOCK = 2**24
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949"]
_TABLES = {".csv", ".tsv", ".swf", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".npy", ".mat"}


@dataclass
class Source:
    """A file's content, with the name for messages and the suffix under any packing."""

    data: bytes
    name: str
    suffix: str
    limits: Limits
    notes: list[str] = field(default_factory=list)

    def members(self) -> list[str]:
        """Return the files in a zip archive, having checked their unpacked size."""
        if not self.data.startswith(b"PK\x03\x04"):
            return []
        try:
            entries = zipfile.ZipFile(io.BytesIO(self.data)).infolist()
        except (zipfile.BadZipFile, ValueError, NotImplementedError):
            raise TraceError(f"{self.name} is a damaged zip archive.") from None
        self.limits._require("unpacked_bytes", sum(e.file_size for e in entries), self.name)
        names = (e.filename for e in entries if not e.is_dir())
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
        return likely[0] if wanted is None else wanted

    def unzipped(self, wanted: str | None) -> "Source":
        """Return one file of a zip archive."""
        found = self.members()
        others = [n for n in found if not PurePath(n).name.lower().startswith(("readme", "licen"))]
        tables = [n for n in others if _TABLES.intersection(PurePath(n.lower()).suffixes)]
        member = self.choose("file", found, tables or others, wanted)
        try:
            data = zipfile.ZipFile(io.BytesIO(self.data)).read(member)
        except (
            zipfile.BadZipFile,
            RuntimeError,
            zlib.error,
            EOFError,
            OSError,
            ValueError,
        ) as error:
            raise TraceError(f"{self.name}: {member} cannot be unpacked: {error}.") from None
        inner = _unpacked(data, f"{self.name} ({member})", member, self.limits, TraceError)
        inner.notes = self.notes
        return inner

    def text(self) -> bytes:
        """Return the content in UTF-8, without a byte-order mark, and with LF or CRLF line ends."""
        data, head = self.data, self.data[:4096]
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
        if encoding is None and 4 * head.count(0) > len(head):
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        if encoding is None and not data.isascii():
            try:
                data.decode()
            except UnicodeDecodeError:
                encoding = _code_page(data)
        if encoding is not None:
            data = data.decode(encoding, "replace").encode()
        data = data.removeprefix(codecs.BOM_UTF8)
        head = data[:65536]
        if head.count(b"\r") > head.count(b"\r\n") + 1:
            data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        return _unfenced(data[:-1] if data.endswith(b"\x1a") else data)


def _unfenced(text: bytes) -> bytes:
    """Blank the lines of a Markdown fence that was copied with the text."""
    opening = re.match(rb"\s*```\w*", text[:64])
    if opening is None:
        return text
    return b"\n" * opening[0].count(b"\n") + text[opening.end() :].rstrip().removesuffix(b"```")


def _code_page(data: bytes) -> str:
    """Guess a legacy encoding. Scattered accents are Western; whole foreign words are not."""
    from charset_normalizer import from_bytes

    head = data[:65536]
    if not any(min(head[i : i + 4]) > 127 for i in range(len(head) - 3)):
        return "cp1252"
    best = from_bytes(head, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def open_source(path: Location, limits: Limits | None, error: type[KronmapError]) -> Source:
    """Read a file, or standard input for "-", and undo gzip, bzip2 or xz."""
    name, limits = os.fspath(path), limits or Limits()
    try:
        if name == "-":
            name, stream = "Standard input", sys.stdin.buffer
            return _unpacked(_drain(stream, name, limits), name, "", limits, error)
        if Path(name).is_file():
            limits._require("unpacked_bytes", Path(name).stat().st_size, name)
            return _unpacked(Path(name).read_bytes(), name, name, limits, error)
        with open(name, "rb") as pipe:
            return _unpacked(_drain(pipe, name, limits), name, name, limits, error)
    except OSError as cause:
        raise error(f"{name} cannot be read: {cause.strerror or cause}.") from None


def _drain(stream: Any, name: str, limits: Limits, packed: io.BytesIO | None = None) -> bytes:
    parts, size = [], 0
    while part := stream.read(_BLOCK):
        parts.append(part)
        size += len(part)
        limits._require("unpacked_bytes", size, name)
        if packed is not None:  # Judge the whole by the start, so that a bomb is refused at once.
            limits._require(
                "unpacked_bytes", size * len(packed.getvalue()) / packed.tell() / 1.5, name
            )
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
    suffix = PurePath(path.stem).suffix if path.suffix in (".gz", ".bz2", ".xz") else path.suffix
    return Source(data, name, suffix, limits)
