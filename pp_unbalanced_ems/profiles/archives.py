"""Zip archives that hold one file, as markets and meter operators send them."""

import io
import zipfile
import zlib

from ..errors import InputError, some_of
from .limits import check_bytes


def only_file(title: str, data: bytes) -> bytes | None:
    """None for a workbook, or for what is too damaged to tell."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return None
    with archive:
        if "xl/workbook.xml" in archive.namelist() or "mimetype" in archive.namelist():
            return None
        files = [each for each in archive.infolist() if not each.is_dir() and not each.filename.startswith("__MACOSX")]
        if len(files) != 1:
            names = some_of(f'"{file.filename:.60}"' for file in files) or "nothing"
            raise InputError(f"{title}: the archive holds {names}. Unpack it, and name the file that the study needs.")
        check_bytes(title, files[0].file_size, "unpacks to")
        try:
            with archive.open(files[0]) as stream:
                return stream.read(files[0].file_size)
        except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
            raise InputError(f"{title}: the archive is damaged or locked ({error}). Download it again.") from None
