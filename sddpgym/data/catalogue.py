"""The named data sets: where their files are published, and fetching them into the cache."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pooch
import requests
import urllib3

GITHUB = "https://raw.githubusercontent.com"
TIMEOUT_SECONDS = 30
# The seconds to wait before each further attempt, unless the server asks for more.
PAUSES = (1.0, 2.0, 4.0, 8.0)
# A server that asks for a longer wait than this is not asked again.
LONGEST_PAUSE = 60.0


@dataclass(frozen=True)
class Published:
    """One file, at an address that is pinned to a commit."""

    url: str
    sha256: str

    @property
    def name(self) -> str:
        return self.url.rsplit("/", 1)[1]


def _folder(url: str, files: dict[str, str]) -> list[Published]:
    return [Published(url + name, sha256) for name, sha256 in files.items()]


_WEEKLY_FACTORS = Published(
    f"{GITHUB}/carolinebazeli/Memoire_HEC/7e364e6ce86261b696c93406d8ffe87c3ff796ee/F-F_3_Factors_Weekly.csv",
    "4d9968fd56f1aaae3a7e495f11168645e35c56cc920ebecae65270d868a7f9be",
)

CATALOGUE: dict[str, list[Published]] = {
    "brazil": _folder(
        f"{GITHUB}/lingquant/msppy/bdb10ef7a674a673d7838c3efc7ec58c33e431aa/doc/source/examples/hydro_thermal/data/",
        {
            "deficit.csv": "377716d98e07cf64f877220d7ad477a98772560f3947b55a3aa1b1d2d1fe7be1",
            "demand.csv": "545225ce320389589493f84119eef77baff8fd12cb5b19fc69504bc730f86aa0",
            "exchange.csv": "4c492d1ac999df09902bdb56b02a79dd63d8f5dfefedd0a2f7681654e4cc532b",
            "exchange_cost.csv": "131e57aa71a636390b221a23ed1fe6c5dcad13f63192dfa5ae44a6aa8d1d6741",
            "hydro.csv": "9640dd5554543b453cde996f6064e6e3fbff955d122ba09c612d8ac0cba18e67",
            "hist_0.csv": "24a6cb32dd4f34e47ed5696044b35bdcb876d5f760cb96be267f109b1403ffbc",
            "hist_1.csv": "1dbab524cd2a8d0749e01660399a25f3795668e1a945009145e5caa774366401",
            "hist_2.csv": "2438d265f3e23aa7895c7c5f4f539a5d58fb3bc1791f0474c8273ec2dc8b0b3f",
            "hist_3.csv": "af459da83891c8ebf0a1dbba8066773d3b73a817d5aee7c7ed72da5cd1d88afb",
            "thermal_0.csv": "bff5a7c17bd42d03d906b85387f1a5bf3c5106624fd900230a6f0516f711ee04",
            "thermal_1.csv": "0bb045c9c8a35666c0a40a7b05e39ab59c26e09008471a1cf3fcc4488d6021a4",
            "thermal_2.csv": "3758c448ba7cae1f3453bdae54147840964db09c32eced7d6d89ca3f8c17a243",
            "thermal_3.csv": "4e66ba0e88b243e37e640009b2d075c2ed248828895a3aa97437816950076b36",
        },
    ),
    "french10": [
        Published(
            f"{GITHUB}/hpfauchald/dynamic_strategies/4c1f83d92062a2cf5a9fb7b9aacd9facb0c52c08/data/10_Industry_Portfolios_Daily.csv",
            "a44ba9c60a2e049f8012a449d65ad89e39952ed1a0012f6a511743e9ded9cbef",
        ),
        _WEEKLY_FACTORS,
    ],
    "french12": [
        Published(
            f"{GITHUB}/AMSanfilippo/local_tvc_rw_test/6d90a3b155070a3e9c9f20f22ccebc268b86a61b/12_Industry_Portfolios_Daily.CSV",
            "8da419971b257c27584e038c5f987669bd371958bc0652b2f9bbdba5b938aa3b",
        ),
        _WEEKLY_FACTORS,
    ],
    "ishares": _folder(
        f"{GITHUB}/dsturdy/Factor_Attribution/712ab00cb7d01c788507bc417162a4269e29bf69/data/",
        {
            "EWG.csv": "9d112c877f12d6787727623dd581f36e29e14b8e5d74741159dd2d738f986c7b",
            "EWH.csv": "e784c44a9096d7e6e7cc1df3ab348a38ed81f424a9540f3c41dc37dfc6011b51",
            "EWI.csv": "9538209254e2925e545d580d359d6260724d4a3fa50ad39d9d09c43d62db3734",
            "EWK.csv": "434041411d7aec797a519c033fa11d5efbc7fbf6cde5b76b0ebd0631fe3a126e",
            "EWL.csv": "8ea4ef86a1d1de75f3c664b3e983530d2c53352f26beb157ba4931df3b99ac47",
            "EWN.csv": "2e6b881afb965fd291392422ba0bd0c94305b832c748fb40794593760b0e0cda",
            "EWP.csv": "80a6c8d3257c4cbcee6d0a3f70fa9df5f606c7cade234afe883b90a5d3ca1125",
            "EWQ.csv": "f80c79df24adeb2919d98b59fb4af8c62c8ba7578a9fc5d3ef665962f3c05a0f",
        },
    ),
    "denmark": [
        Published(
            f"{GITHUB}/Kasra-Aliyon/Deepforkit/0fbdabf6ca8b62aad081897a0b864f7ec2095043/data/DK_1.csv",
            "a180fbbf45e06137fc5582cf13a83f2c90f4b4d0c6b84d42dd64b2815317f6b7",
        )
    ],
    "spain": [
        Published(
            f"{GITHUB}/Kasra-Aliyon/Deepforkit/0fbdabf6ca8b62aad081897a0b864f7ec2095043/data/ES.csv",
            "b0b34ddc819cbf330d101de06ba1b655f912211c9adb3ce5f4c0607e8ff63f01",
        )
    ],
    "restaurant": _folder(
        f"{GITHUB}/opimwue/ddop/fad8f7f319ad1afb96fe7962cd146cb423d178be/ddop/datasets/data/",
        {
            "yaz_data.csv": "fc857e32e4338817a7c184d157cd884f63866347d2efc02dd96c8cd2877d75d9",
            "yaz_target.csv": "961f9202379aacb941ccc480a9ca33d56682646518a70a78e6bdf361e306b657",
        },
    ),
}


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
