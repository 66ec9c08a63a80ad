"""Reading an atlas: a folder of named bundles."""

import logging
import os
from pathlib import Path
from tempfile import TemporaryFile

from nibabel.streamlines import ArraySequence

from dipy_ebp.io._bundles import bare_name, is_tractogram, read_bundles

# Where DIPY's atlas keeps its bundles, from either of the folders above them.
_INNER_FOLDERS = ".", "bundles", "Atlas_80_Bundles/bundles"


def load_atlas(
    folder: str | os.PathLike[str] | None = None,
) -> dict[str, ArraySequence]:
    """Read the bundles of an atlas, for `dipy_ebp.tracking.find_bundles`.

    Parameters
    ----------
    folder : str or path-like, optional
        Each ``.trk``, ``.tck`` or ``.trx`` in it is a bundle of that name, and so is
        each group of a ``.trx``. By default it is DIPY's HCP842 atlas of 80 bundles,
        which is downloaded the first time (300 MB).

    Returns
    -------
    dict from str to Streamlines
        In the atlas's RAS millimetres.

    Raises
    ------
    OSError
        If DIPY's atlas is needed and cannot be downloaded.
    """
    folder = _dipys_atlas() if folder is None else Path(folder)
    if not folder.exists():
        raise FileNotFoundError(f"{folder}: no such folder.")
    atlas = {}
    for path in [folder] if is_tractogram(folder) else _files(folder):
        with TemporaryFile() as spool:
            for group, streamlines, _ in read_bundles(path, spool):
                if (name := group or bare_name(path)) in atlas:
                    raise ValueError(f"{path}: another bundle is also named {name}.")
                atlas[name] = ArraySequence(list(streamlines))
    if not atlas:
        raise ValueError(f"{folder}: this holds no bundle (.trk, .tck or .trx).")
    return atlas


def _files(folder: Path) -> list[Path]:
    for inner in _INNER_FOLDERS:
        paths = sorted((folder / inner).glob("[!.]*"))
        if found := list(filter(is_tractogram, paths)):
            return found
    return []


def _dipys_atlas() -> Path:
    from dipy import data

    folder = Path(data.get_bundle_atlas_hcp842()[1]).parent
    if _files(folder):
        return folder
    logging.getLogger("dipy_ebp").info("Downloading DIPY's HCP842 atlas (300 MB)")
    log, cause = logging.getLogger("dipy"), "no files came"
    level = log.level
    log.setLevel(logging.CRITICAL)  # it would report each of its attempts
    try:
        data.fetch_bundle_atlas_hcp842()
    except Exception as error:  # DIPY raises whatever its last attempt met
        cause = str(error).partition("\n")[0][:100]
    finally:
        log.setLevel(level)
    if not _files(folder):
        raise OSError(
            f"DIPY's HCP842 atlas could not be downloaded ({cause}). Fetch it where "
            "there is a network, with dipy_fetch bundle_atlas_hcp842, or give the "
            "folder of another atlas."
        )
    return folder
