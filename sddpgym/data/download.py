"""Fetching a named data set into the cache, and checking it."""

import os
import time
from contextlib import suppress
from pathlib import Path

import pooch
import requests
import urllib3

from sddpgym.data.catalogue import CATALOGUE, Published

TIMEOUT_SECONDS = 30
# The seconds to wait before each further attempt, unless the server asks for more.
PAUSES = (1.0, 2.0, 4.0, 8.0)
# A server that asks for a longer wait than this is not asked again.
LONGEST_PAUSE = 60.0


class DownloadError(ValueError):
    """A data set is neither in the cache nor to be had from its publisher."""


def cache_folder() -> Path:
    """The folder named by SDDPGYM_DATA, which may be read-only, or else the user's cache."""
    return Path(os.environ.get("SDDPGYM_DATA") or pooch.os_cache("sddpgym")).expanduser()


def fetch(name: str) -> Path:
    """The folder that holds the data set's files, each of which has its published SHA-256."""
    folder = cache_folder().resolve() / name
    wanted = [
        file
        for file in CATALOGUE[name]
        if not (folder / file.name).is_file() or pooch.file_hash(folder / file.name) != file.sha256
    ]
    for done, file in enumerate(wanted):
        try:
            _download(file, folder)
        except (OSError, ValueError) as error:
            state = "is altered" if (folder / file.name).exists() else "is missing"
            cause = "what was served has another SHA-256" if type(error) is ValueError else error
            if asked := _retry_after(error):
                cause = f"{cause}. The server asks to try again in {asked:,.0f} s."
            addresses = "".join(f"\n  {each.url}" for each in wanted[done:])
            raise DownloadError(
                f"{file.name} of the data set {name!r} {state}, and downloading it failed: {cause}"
                f"\nSave these files unchanged in {folder}, or set SDDPGYM_DATA to a folder that "
                f"has them under {name}/:{addresses}"
            ) from error
    return folder


def _download(file: Published, folder: Path) -> None:
    """Downloads one file, and tries again after a failure that may pass.

    pooch's own retries would repeat a 404 and ignore Retry-After, and urllib3's end where the body
    begins.
    """
    downloader = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS)
    for pause in (*PAUSES, None):
        try:
            pooch.retrieve(file.url, file.sha256, file.name, folder, downloader=downloader)
            return
        except (OSError, ValueError) as error:
            asked = _retry_after(error)
            if pause is None or not _may_pass(error) or asked > LONGEST_PAUSE:
                raise
            pause = max(pause, asked)
            pooch.get_logger().info("That failed. Trying again in %.0f s.", pause)
            time.sleep(pause)


def _may_pass(error: Exception) -> bool:
    """Whether the server was busy or its answer was cut short."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return error.response.status_code in (408, 429) or error.response.status_code >= 500
    if isinstance(error, requests.ConnectionError):
        # No connection was made at all, as on a machine that is offline.
        return not any(isinstance(each, urllib3.exceptions.MaxRetryError) for each in error.args)
    # A body of no stated length shows a cut only by its SHA-256, for which pooch raises ValueError.
    cut = requests.exceptions.ChunkedEncodingError, requests.exceptions.ContentDecodingError
    return isinstance(error, (*cut, requests.ReadTimeout)) or type(error) is ValueError


def _retry_after(error: Exception) -> float:
    """The seconds that the server asked to be left alone for, or 0."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        with suppress(urllib3.exceptions.InvalidHeader, ValueError):
            return urllib3.Retry().get_retry_after(error.response.raw) or 0.0
    return 0.0
