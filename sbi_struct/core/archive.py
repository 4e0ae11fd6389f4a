"""The one file format: a zip of NumPy arrays and a JSON header, with nothing that can run."""

import json
import math
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sbi_struct.core.errors import DataError, ModelError
from sbi_struct.core.types import FilePath

FORMAT = 3  # the value of _HEADER is part of it
_HEADER = "sbi_struct.json"
_DEEPEST = 64  # levels of the JSON
# What a broken zip raises, and what a broken header or array within it does.
_BAD_ZIP = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_BAD_CONTENTS = (KeyError, TypeError, ValueError, SyntaxError)


class Damaged(DataError):
    """A file cannot be read. `sign` says what was found, if that is known."""

    def __init__(self, path: FilePath, sign: str = "") -> None:
        verdict = f"'{path}' is damaged or cut short, or was not written by sbi_struct."
        remedy = "Copy it again in binary mode, or save it anew."
        super().__init__(" ".join(filter(None, [verdict, sign, remedy])))


@contextmanager
def drafting(path: FilePath, replace: bool = True) -> Iterator[Path]:
    """A place to write a file, which then becomes `path` in one step.

    Whatever happens, `path` holds the whole earlier file or the whole new one. Without `replace`,
    an earlier file stays, and `FileExistsError` is raised.
    """
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"Cannot write '{path}'. Name a file in a folder that exists.")
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
        draft = Path(scratch) / "draft"
        yield draft
        with draft.open("r+b") as handle:
            os.fsync(handle.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        if not replace:
            try:
                return os.link(draft, path)
            except OSError:  # which may only mean that this file system has no links
                if path.exists():
                    raise FileExistsError(path) from None
        os.replace(draft, path)


def require_own_folder(folder: Path, label: str) -> None:
    """Refuse a folder that holds other files but not `label`, the first file of a store."""
    if folder.is_file() or (any(folder.glob("[!.]*")) and not (folder / label).exists()):
        raise ValueError(
            f"'{folder}' is not a store of this kind: it is a file, or a folder with other files "
            f"and no {label}. Name a new or empty folder."
        )


def write(
    path: FilePath, header: dict[str, Any], arrays: dict[str, Any], replace: bool = True
) -> None:
    """Write a header and named arrays as one file, atomically. `replace` is as in `drafting`."""
    with drafting(path, replace) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_HEADER, json.dumps({"format": FORMAT, **header}))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: FilePath) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the named arrays of a file. A damaged or newer one raises `DataError`."""
    with Path(path).expanduser().open("rb") as handle:
        try:
            with zipfile.ZipFile(handle) as archive:
                _check_size(path, archive, os.fstat(handle.fileno()).st_size)
                header, arrays = _header(path, archive), {}
                newer = header["format"] > FORMAT
                for name in archive.namelist():
                    if name.endswith(".npy") and not newer:
                        arrays[name[:-4]] = _array(path, archive, name)
        except Damaged:
            raise
        except _BAD_ZIP + _BAD_CONTENTS as error:
            raise Damaged(path) from error
    if newer:
        raise DataError(
            f"'{path}' has format {header['format']}, and this release reads up to {FORMAT}. "
            "Upgrade sbi_struct."
        )
    return header, arrays


def _check_size(path: FilePath, archive: zipfile.ZipFile, size: int) -> None:
    """Refuse contents larger than the file, so that opening it takes no more memory than that."""
    members = archive.infolist()
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise Damaged(path, "It has compressed members, and the limit is none.")
    if (claimed := sum(member.file_size for member in members)) > size:
        raise Damaged(path, f"It claims {claimed:,} bytes, and the limit is its own {size:,}.")


def _header(path: FilePath, archive: zipfile.ZipFile) -> dict[str, Any]:
    too_deep = Damaged(path, f"Its values are nested beyond the limit of {_DEEPEST} levels.")
    try:
        level = [header := json.loads(archive.read(_HEADER))]
    except RecursionError:
        raise too_deep from None
    for _ in range(_DEEPEST):
        inner = (one.values() if isinstance(one, dict) else one for one in level)
        level = [one for part in inner for one in part if isinstance(one, dict | list)]
    if level:
        raise too_deep
    return header


def _array(path: FilePath, archive: zipfile.ZipFile, name: str) -> np.ndarray:
    npy = np.lib.format
    with archive.open(name) as member:
        old = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
        held = archive.getinfo(name).file_size - member.tell()
        if math.prod(shape) * max(dtype.itemsize, 1) != held:
            raise Damaged(
                path, f"'{name}' claims the shape {shape}, and the limit is its own {held:,} bytes."
            )
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)
        member.read()  # the checksum is tested at the end
    return array


@contextmanager
def understood(path: FilePath) -> Iterator[None]:
    """Report a missing or mistyped entry, while a file's contents are taken apart, as damage."""
    try:
        yield
    except (DataError, ModelError):
        raise
    except (LookupError, TypeError, AttributeError, ValueError) as error:
        raise Damaged(path) from error
