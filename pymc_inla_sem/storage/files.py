"""Fits as netCDF files, and the one way in which the package writes a file."""

import io
import os
import shutil
import uuid
from pathlib import Path

import xarray as xr

from pymc_inla_sem.compat.stacks import InferenceResult, make_result, result_groups
from pymc_inla_sem.errors import SemError
from pymc_inla_sem.storage.saved import check_format


def save_fit(idata: InferenceResult, path: str | os.PathLike[str]) -> Path:
    """Save a fit as a netCDF file, which holds its draws, its model and its data.

    The file is written beside its place and then moved there, so a write that fails leaves an earlier file as it was.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit_inla_sem`, `resample`, `pool` or `pm.sample`, with any groups that you added.
    path : str or path
        The file to write or replace, such as `"fit.nc"`.

    Returns
    -------
    pathlib.Path
        The file that was written.
    """
    if (groups := result_groups(idata)) is None:
        raise SemError(f"save_fit() takes a fit and then a path, but its first argument is a {type(idata).__name__}.")
    if isinstance(idata, xr.DataTree):  # which can nest
        groups = {node.relative_to(idata): node.to_dataset() for node in idata.descendants}
    root = idata.to_dataset() if isinstance(idata, xr.DataTree) else xr.Dataset(attrs=idata.attrs)
    target, memory = _as_path(path), io.BytesIO()  # HDF5 can take the process down when a disk fills under it
    for name, group in {"/": root, **groups}.items():
        try:
            group.drop_encoding().to_netcdf(memory, "w" if group is root else "a", group=name, engine="h5netcdf")
        except (TypeError, ValueError, NotImplementedError) as error:
            raise SemError(
                f"The group {name!r} holds something that netCDF cannot store: {error}. "
                "Remove it, or turn it into numbers or text. Nothing was written."
            ) from None
    return write_file(target, memory.getbuffer())


def load_fit(path: str | os.PathLike[str]) -> InferenceResult:
    """Read a saved fit, whichever release and version of PyMC wrote it.

    It is read whole into memory, so the file may then be replaced or removed. No code in a file is ever run.

    Parameters
    ----------
    path : str or path
        A file from `save_fit`, or from a fit's own `to_netcdf`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        Of the kind that `pm.sample` returns with the installed PyMC.

    Raises
    ------
    SemError
        If the file is absent or damaged, holds no fit, or is in the format of a later release.
    """
    source = _as_path(path)
    try:
        memory = io.BytesIO(source.read_bytes())
    except OSError as error:
        raise SemError(f"Cannot read {str(source)!r}: {error.strerror}. Check the path.") from None
    try:
        groups = {name.strip("/"): group.load() for name, group in xr.open_groups(memory, engine="h5netcdf").items()}
    except Exception as error:  # HDF5's errors are of no fixed class
        raise SemError(
            f"{str(source)!r} is damaged, or is not a netCDF file ({error}). Use another copy, or fit again."
        ) from None
    for group in groups.values():
        group.close()
        check_format(group)
    root = groups.pop("")
    if not groups:
        raise SemError(f"{str(source)!r} holds no fit. Give a file that save_fit() wrote; read_data() reads data.")
    return make_result(groups, root)


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise SemError(f"path must be the name of a file, such as 'fit.nc', not a {type(path).__name__}.")
    return Path(path).expanduser()


def write_file(path: Path, content: bytes | memoryview) -> Path:
    """Write beside the file and then move into its place, so that it is always whole: the earlier one or the new."""
    target = Path(os.path.realpath(path))  # a link stays a link
    draft = target.parent / f".{uuid.uuid4().hex}.part"
    try:
        if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
            target.write_bytes(content)
            return path
        if target.exists():
            target.open("ab").close()  # a move would pass over its protection
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise SemError(
            f"Cannot write {str(path)!r}: {error.strerror}. Any earlier file is as it was. "
            "Choose a folder that exists, that you can write in and that has room."
        ) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()
    return path
