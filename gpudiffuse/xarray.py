"""Importing this module gives every xarray ``DataArray`` and ``Dataset`` the method ``gpudiffuse.denoise``."""

import functools
import operator
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from . import api
from ._dimensions import Dimensions, Names, spacing_of

__all__ = ["DataArrayAccessor", "DatasetAccessor"]

_FILL_KEYS = ("_FillValue", "missing_value")
_PACKING_KEYS = ("scale_factor", "add_offset")
_FLAG_KEYS = ("flag_values", "flag_masks", "flag_meanings")
_REPLACED_ARGUMENTS = {"channel_axis": "band", "time_axis": "time", "batch_axis": "space, band and time"}


class DataArrayAccessor:
    """What ``array.gpudiffuse`` is, for a ``DataArray``."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def denoise(
        self, method: str = "auto", *, space: Names = "auto", time: Names = "auto", band: Names = "auto", **options: Any
    ) -> xr.DataArray:
        """Denoise the array, and keep its name, coordinates, attributes and encoding. Dask data stays lazy.

        The spacing comes from the coordinates, unless it is given. Values equal to ``_FillValue`` or
        ``missing_value`` are holes, as NaN is. Dimensions that are not space, time or band hold separate images.

        Parameters
        ----------
        method : str
            As in `gpudiffuse.denoise`.
        space : name or names
            One to three dimensions. "auto" finds such names as x, y, z, lat and lon, and CF's ``axis`` attribute.
        time : name or None
            The dimension whose frames help each other. "auto" finds time, t or frame, or a coordinate of dates.
            With None, each frame is denoised alone.
        band : name or None
            The dimension of channels. "auto" finds such names as band, channel and wavelength.
        **options
            The other arguments of `gpudiffuse.denoise`. `mask` and `sigma` may be ``DataArray``s.

        Returns
        -------
        xarray.DataArray

        Examples
        --------
        >>> import numpy as np, xarray as xr, gpudiffuse.xarray
        >>> values = np.random.default_rng(0).normal(280, 1, (4, 40, 50))
        >>> array = xr.DataArray(values, dims=("time", "lat", "lon"), attrs={"units": "K"})
        >>> clean = array.gpudiffuse.denoise()
        >>> clean.dims, clean.attrs, bool(clean.std() < 0.3)
        (('time', 'lat', 'lon'), {'units': 'K'}, True)
        """
        for argument, instead in _REPLACED_ARGUMENTS.items():
            if argument in options:
                raise TypeError(f"dimensions are named here; use {instead} in place of {argument}")
        array = self._array
        found = Dimensions.of(array, space=space, time=time, band=band)
        if "spacing" not in options:
            options["spacing"] = spacing_of(array, found.space)
        if isinstance(options.get("sigma"), xr.DataArray):
            options["sigma"] = _sigma_for(array, options["sigma"], found)
        values = array.data
        fills = _fill_values(array)
        masks = [values != fill for fill in fills]
        if (mask := options.pop("mask", None)) is not None:
            masks.append(_spread_over(array, mask, found))
        valid = functools.reduce(operator.and_, masks) if masks else None

        result = api.denoise(values, method, mask=valid, **found.as_axes(array), **options)
        for fill in fills:  # a valid pixel must not turn into a hole
            result = np.where(result == fill, values.astype(result.dtype), result)
        denoised = array.copy(deep=False, data=result)
        if result.dtype != array.dtype and array.encoding.get("dtype") == array.dtype:
            # Writing the result would otherwise round it back.
            denoised.encoding = array.encoding | {"dtype": result.dtype}
        return denoised


class DatasetAccessor:
    """What ``dataset.gpudiffuse`` is, for a ``Dataset``."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def denoise(
        self,
        method: str = "auto",
        *,
        variables: str | Iterable[Hashable] | None = None,
        space: Names = "auto",
        time: Names = "auto",
        band: Names = "auto",
        **options: Any,
    ) -> xr.Dataset:
        """Denoise each variable by itself, and keep all else.

        Parameters
        ----------
        variables : name or names, optional
            By default, those of numbers that have two dimensions of space, or all that `space` names. Flags and
            the bounds of cells are left as they are.
        method, space, time, band, **options
            As for a ``DataArray``. A variable need not have the `time` or `band` that is named.

        Returns
        -------
        xarray.Dataset
        """
        dataset = self._dataset
        Dimensions.check_names(dataset, space, time, band)
        if variables is None:
            variables = _images_in(dataset, space)
        elif isinstance(variables, str):
            variables = [variables]
        result = dataset.copy(deep=False)
        for name in variables:
            array = dataset[name]
            roles = {"time": time, "band": band}
            present = {role: named if named == "auto" or named in array.dims else None for role, named in roles.items()}
            result[name] = DataArrayAccessor(array).denoise(method, space=space, **present, **options).variable
        return result


def _images_in(dataset: xr.Dataset, space: Names) -> Sequence[Hashable]:
    bounds = {each.attrs.get("bounds", each.encoding.get("bounds")) for each in dataset.variables.values()}
    names = [
        name
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "iuf"
        and name not in bounds
        and array.attrs.keys().isdisjoint(_FLAG_KEYS)
        and Dimensions.is_image(array, space)
    ]
    if not names:
        raise ValueError(
            f"no variable has two dimensions of space among {tuple(dataset.dims)}; name them with space, or give "
            "variables"
        )
    return names


def _fill_values(array: xr.DataArray) -> list[Any]:
    """Those in the encoding are for the stored values, so they count only if those are not packed."""
    sources = [array.attrs]
    if array.encoding.keys().isdisjoint(_PACKING_KEYS):
        sources.append(array.encoding)
    given = [source[key] for source in sources for key in _FILL_KEYS if source.get(key) is not None]
    fills = [value for each in given for value in np.ravel(each) if np.isfinite(value)]
    if array.dtype.kind == "f":  # an attribute may have more digits than the values
        return [array.dtype.type(value) for value in fills if abs(value) <= np.finfo(array.dtype).max]
    return fills


def _spread_over(array: xr.DataArray, values: Any, found: Dimensions) -> Any:
    """A value for each of the array's, in its order. A plain array has its shape, or that of its space."""
    if not isinstance(values, xr.DataArray):
        values = xr.DataArray(values, dims=array.dims if np.ndim(values) == array.ndim else found.space)
    xr.align(array, values, join="exact")
    return values.broadcast_like(array).transpose(*array.dims).data


def _sigma_for(array: xr.DataArray, sigma: xr.DataArray, found: Dimensions) -> Any:
    """A map if it varies in space, and otherwise a level for each image and band."""
    if not set(sigma.dims).isdisjoint(found.space):
        return _spread_over(array, sigma, found)
    corner = array.isel(dict.fromkeys(found.space, 0), drop=True)
    xr.align(corner, sigma, join="exact")
    return sigma.broadcast_like(corner).transpose(*found.images_of(array), *found.band).to_numpy()


xr.register_dataarray_accessor("gpudiffuse")(DataArrayAccessor)
xr.register_dataset_accessor("gpudiffuse")(DatasetAccessor)
