"""Telling a file's kind by its first bytes, and unpacking it within the limit on size."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from rgpr.tables._reading.files import limits
from rgpr.tables._reading.files.features import SHAPEFILE, SIDECARS, features_suffix, read_features
from rgpr.tables._reading.files.ghcn import read_ghcn
from rgpr.tables._reading.files.limits import ZIP, check_bytes, zip_archive
from rgpr.tables._reading.files.netcdf import NETCDF, read_netcdf
from rgpr.tables._reading.files.parquet import read_parquet
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.files.text import read_text
from rgpr.tables._reading.files.workbook import read_workbook
from rgpr.tables._reading.wanted import Wanted

_UNPACKERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_MAX_MEMBERS = 10_000
_OTHER_KINDS = {
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"GRIB\0": "a GRIB file",
    b"MATLAB 5": "a MATLAB file",
    b"MATLAB 7": "a MATLAB file",
    b"SQLite format": "a database",
    b"ARROW1": "an Arrow file",
    b"\x28\xb5\x2f\xfd": "packed by zstd",
    b"7z\xbc\xaf": "packed by 7-Zip",
    b"Rar!": "packed by RAR",
    b"II*\0": "a TIFF",
    b"MM\0*": "a TIFF",
    **dict.fromkeys([*_UNPACKERS, *ZIP], "an archive within an archive"),
}
_OTHER_TEXTS = {
    "a web page": rb"(?i:<!doctype|<html)",
    "XML": rb"<\?xml",
    "JSON": rb'(?:\[\s*)?\{\s*"|\[\s*\[',
}


def open_sheets(
    path: Path, wanted: Wanted, encoding: str | None = None, tab: str | None = None
) -> dict[str, Sheet]:
    """The file's table under the name "", or an archive's tables under their own names."""
    if path.is_file():
        with open(path, "rb") as file:
            # Only the wanted variables are read, so the file's own size does not matter.
            if file.read(8).startswith(NETCDF):
                return {"": read_netcdf(path, wanted)}
        check_bytes(path.stat().st_size)
    with open(path, "rb") as file:
        content = _decompress(_read(file))
    if content.startswith(SHAPEFILE):
        beside = (
            path.with_suffix(case(key)) for key in SIDECARS for case in (str.lower, str.upper)
        )
        found = [each for each in beside if each.is_file()]
        check_bytes(sum(each.stat().st_size for each in found))
        return {"": read_features(content, {p.suffix.lower(): p.read_bytes() for p in found}, tab)}
    if not content.startswith(ZIP) or _is_workbook(content):
        return {"": _parse(content, wanted, encoding, tab)}
    sheets, errors, members = {}, {}, dict(_members(content))
    for name, member in members.items():
        stem, suffix = os.path.splitext(name)
        try:
            if suffix.lower() == ".shp":
                parts = {
                    n[len(stem) :].lower(): m for n, m in members.items() if n.startswith(stem)
                }
                sidecars = {key: parts[key] for key in SIDECARS if key in parts}
                sheets[name] = read_features(member, sidecars, tab)
            elif suffix.lower() not in SIDECARS:
                sheets[name] = _parse(member, wanted, encoding, tab)
        except ValueError as error:
            errors[name] = f"{name}: {error}"
    if not sheets:
        raise ValueError(next(iter(errors.values()), "the zip archive is empty"))
    # Archives also hold notes and lists of stations, which lack some of the columns.
    ranks = {name: wanted.rank(sheet.header) for name, sheet in sheets.items()}
    best = max(ranks.values())
    tables = {name: sheet for name, sheet in sheets.items() if ranks[name] == best}
    kinds = {PurePosixPath(name).suffix for name in tables}
    for name, message in errors.items():
        if PurePosixPath(name).suffix in kinds:
            raise ValueError(message)
    return {name: sheet for name, sheet in tables.items() if len(sheet.cells)} or tables


def _parse(content: bytes, wanted: Wanted, encoding: str | None, tab: str | None) -> Sheet:
    if content.startswith(NETCDF):
        return read_netcdf(content, wanted)
    if content.startswith(b"PAR1") and b"\0" in content:
        return read_parquet(content, wanted)
    if content.startswith(_OLD_WORKBOOK) or _is_workbook(content):
        return read_workbook(content, wanted, tab)
    if features_suffix(content):
        return read_features(content, {}, tab)
    start = content[:200].removeprefix(b"\xef\xbb\xbf").lstrip()
    kind = next((kind for kind, text in _OTHER_TEXTS.items() if re.match(text, start)), None)
    kind = kind or next(
        (kind for start, kind in _OTHER_KINDS.items() if content.startswith(start)), None
    )
    if kind or (kind := "a tar archive" * (content[257:263] in (b"ustar\0", b"ustar "))):
        raise ValueError(f"this is {kind}: save the table as CSV, Excel, Parquet or NetCDF")
    return read_ghcn(content) or read_text(content, wanted, encoding)


def _read(file: io.BufferedIOBase) -> bytes:
    chunks, size = [], 0
    while chunk := file.read(min(2**24, limits.MAX_BYTES + 1)):
        check_bytes(size := size + len(chunk))
        chunks.append(chunk)
    return b"".join(chunks)


def _decompress(content: bytes) -> bytes:
    for magic, unpacker in _UNPACKERS.items():
        if content.startswith(magic):
            try:
                with unpacker(io.BytesIO(content)) as file:
                    return _read(file)
            except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"the compressed file is damaged or cut short ({error})") from None
    return content


def _is_workbook(content: bytes) -> bool:
    if not content.startswith(ZIP):
        return False
    with zip_archive(content) as archive:
        names = archive.namelist()
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names):
        raise ValueError("this kind of workbook is not read: save it as .xlsx or CSV")
    return "xl/workbook.xml" in names


def _members(content: bytes) -> Iterator[tuple[str, bytes]]:
    """The name and unpacked bytes of each file in a zip archive, hidden and empty ones apart."""
    size = 0
    with zip_archive(content) as archive:
        entries = archive.infolist()
        if len(entries) > _MAX_MEMBERS:
            raise ValueError(f"the zip archive holds more than {_MAX_MEMBERS:,} files")
        for entry in sorted(entries, key=lambda entry: entry.filename):
            name = entry.filename
            if entry.file_size and not PurePosixPath(name).name.startswith("."):
                with archive.open(entry) as file:
                    member = _decompress(file.read(entry.file_size))
                # A member may itself be packed, as a workbook is.
                check_bytes(size := size + limits.unpacked_size(member))
                yield name, member
