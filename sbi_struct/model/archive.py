"""The one file format: a zip of NumPy arrays and a JSON header, with nothing that can run."""

import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sbi_struct.model.errors import DataError

FORMAT = 1
_HEADER = "sbi_struct.json"


class Damaged(DataError):
    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(
            f"'{path}' is damaged or cut short, or was not written by sbi_struct. Copy it again "
            "in binary mode, or save it anew."
        )


@contextmanager
def drafting(path: str | os.PathLike[str], replace: bool = True) -> Iterator[Path]:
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
        if not replace:
            try:
                return os.link(draft, path)
            except OSError:  # which may only mean that this file system has no links
                if path.exists():
                    raise FileExistsError(path) from None
        os.replace(draft, path)


def require_own_folder(folder: Path, label: str) -> None:
    """It must be new, empty, or hold the file `label`, which is the first to be written there."""
    if folder.is_file() or (any(folder.glob("[!.]*")) and not (folder / label).exists()):
        raise ValueError(
            f"'{folder}' is not a store of this kind: it is a file, or a folder with other files "
            f"and no {label}. Name a new or empty folder."
        )


def write(
    path: str | os.PathLike[str],
    header: dict[str, Any],
    arrays: dict[str, Any],
    replace: bool = True,
) -> None:
    with drafting(path, replace) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(_HEADER, json.dumps({"format": FORMAT, **header}))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


def read(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with Path(path).expanduser().open("rb") as handle:
        try:
            with zipfile.ZipFile(handle) as archive:
                header, arrays = json.loads(archive.read(_HEADER)), {}
                newer = header["format"] > FORMAT
                for name in archive.namelist():
                    if name.endswith(".npy") and not newer:
                        with archive.open(name) as member:
                            arrays[name[:-4]] = np.lib.format.read_array(member, allow_pickle=False)
                            member.read()  # the checksum is tested at the end
        except _DAMAGE as error:
            raise Damaged(path) from error
    if newer:
        raise DataError(
            f"'{path}' has format {header['format']}, and this release reads up to {FORMAT}. "
            "Upgrade sbi_struct."
        )
    return header, arrays


_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    KeyError,
    TypeError,
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
)


@contextmanager
def understood(path: str | os.PathLike[str]) -> Iterator[None]:
    """For code that takes a file's contents apart: what it misses is damage."""
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        raise Damaged(path) from error
