"""The one file format: a zip of NumPy arrays and a JSON header, with nothing that can run."""

import json
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from sbi_struct.model.errors import DataError

FORMAT = 1
_HEADER = "sbi_struct.json"


def write(path: str | os.PathLike[str], header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """Atomic: whatever happens, `path` holds the whole earlier file or the whole new one."""
    path = Path(path).expanduser().resolve()
    if not path.parent.is_dir() or path.is_dir():
        raise ValueError(f"Cannot write '{path}'. Name a file in a folder that exists.")
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
        draft = Path(scratch) / "draft"
        with draft.open("wb") as handle:
            with zipfile.ZipFile(handle, "w") as archive:
                archive.writestr(_HEADER, json.dumps({"format": FORMAT, **header}, indent=1))
                for name, array in arrays.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
            handle.flush()
            os.fsync(handle.fileno())
        os.replace(draft, path)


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
            raise damaged(path) from error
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


def damaged(path: str | os.PathLike[str]) -> DataError:
    return DataError(
        f"'{path}' is damaged or cut short, or was not written by sbi_struct. Copy it again in "
        "binary mode, or save it anew."
    )
