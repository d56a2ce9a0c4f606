import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import gpudiffuse as gd
import gpudiffuse.xarray
from tests.scenes import noisy, photograph, shapes

IMAGE = noisy(photograph(40, 50)).astype(np.float32)


def labelled(values=IMAGE, dims=("y", "x"), **keywords):
    return xr.DataArray(values, dims=dims, **keywords)


@pytest.mark.parametrize(
    ("dims", "names", "axes"),
    [
        (("time", "lat", "lon"), {}, {"time_axis": 0}),
        (("Y", "T", "X"), {}, {"time_axis": 1}),
        (("time", "y", "x"), {"time": None}, {"batch_axis": 0}),
        (("band", "y", "x"), {}, {"channel_axis": 0}),
        (("row", "col", "wavelength"), {}, {"channel_axis": 2}),
        (("member", "y", "x"), {}, {"batch_axis": 0}),
        (("z", "y", "x"), {}, {}),
        (("z", "y", "x"), {"space": ("x", "y")}, {"batch_axis": 0}),
        (("dim_0", "dim_1", "dim_2"), {}, {}),
        (("a", "b", "c"), {"space": ["b", "c"], "time": "a"}, {"time_axis": 0}),
        (("a", "b", "time"), {"space": "time", "band": "a"}, {"channel_axis": 0, "batch_axis": 1}),
    ],
)
def test_dimensions_get_their_roles(dims, names, axes):
    values = noisy(shapes((5, 9, 11)))
    result = labelled(values, dims).gpudiffuse.denoise("heat", **names)
    assert result.dims == dims
    assert np.array_equal(result, gd.denoise(values, "heat", **axes))


def test_coordinates_can_say_what_a_dimension_is():
    values = noisy(shapes((5, 9, 11)))
    coordinates = {
        "when": pd.date_range("2020-01-01", periods=5, unit="ns"),
        "j": ("j", np.arange(9), {"axis": "Y"}),
        "i": ("i", np.arange(11), {"axis": "X"}),
    }
    result = labelled(values, ("when", "j", "i"), coords=coordinates).gpudiffuse.denoise()
    assert np.array_equal(result, gd.denoise(values, time_axis=0))


def test_one_dimension_is_a_signal():
    assert np.array_equal(labelled(IMAGE.ravel(), "time").gpudiffuse.denoise(), gd.denoise(IMAGE.ravel()))


@pytest.mark.parametrize(
    ("dims", "names", "message"),
    [
        (("station", "time"), {}, "not clear which .* are space"),
        (("scan", "x"), {}, "not clear which .* are space"),
        (("band", "time"), {}, "none of .* is known to be space"),
        (("y", "x"), {"time": "t"}, "there is no dimension 't'"),
        (("y", "x"), {"space": ("y", "x"), "band": "x"}, "only one role"),
        (("y", "x"), {"batch_axis": 0}, "dimensions are named here"),
    ],
)
def test_doubt_is_an_error(dims, names, message):
    with pytest.raises((ValueError, TypeError), match=message):
        labelled(dims=dims).gpudiffuse.denoise(**names)


@pytest.mark.parametrize(
    ("steps", "units", "spacing"),
    [
        ((3, -1, 1), ("", "", ""), (3, 1, 1)),
        ((2, 500, 500), ("um", "nm", "nm"), (4, 1, 1)),
        ((50, 0.1, 0.1), ("hPa", "degrees_north", "degrees_east"), None),
    ],
)
def test_the_spacing_is_that_of_the_coordinates(steps, units, spacing):
    values = noisy(shapes((6, 9, 11)))
    axes = zip("zyx", steps, values.shape, units, strict=True)
    coordinates = {name: (name, step * np.arange(length), {"units": unit}) for name, step, length, unit in axes}
    result = labelled(values, tuple("zyx"), coords=coordinates).gpudiffuse.denoise("heat")
    np.testing.assert_allclose(result, gd.denoise(values, "heat", spacing=spacing), atol=1e-9)


def test_uneven_coordinates_get_a_warning():
    with pytest.warns(UserWarning, match="steps of 'x' are uneven"):
        labelled(coords={"y": np.arange(40), "x": np.arange(50) ** 1.5}).gpudiffuse.denoise()


@pytest.mark.parametrize("where", ["attrs", "encoding"])
@pytest.mark.parametrize(("dtype", "fill"), [("int16", -9999), ("float32", 1e20)])
def test_fill_values_are_holes(where, dtype, fill):
    values = IMAGE.astype(dtype)
    values[10:20, :15] = fill
    array = labelled(values)
    getattr(array, where)["_FillValue"] = fill
    assert np.array_equal(array.gpudiffuse.denoise(), gd.denoise(values, mask=values != values[10, 0]))


def test_no_valid_pixel_turns_into_a_hole():
    values = noisy(np.zeros((40, 50)), 3).round().astype(np.int16)
    result = labelled(values, attrs={"_FillValue": 0}).gpudiffuse.denoise()
    assert np.array_equal(result == 0, values == 0)


def test_labels_and_encoding_are_kept_and_the_input_is_not_changed():
    array = labelled(name="radiance", coords={"x": np.arange(50.0), "crs": 0}, attrs={"units": "W"})
    array.encoding = {"dtype": np.dtype("int16"), "scale_factor": 0.1, "_FillValue": int(IMAGE[0, 0]), "zlib": True}
    before = array.copy()
    result = array.gpudiffuse.denoise(strength=1.2)
    xr.testing.assert_identical(result, before.copy(data=gd.denoise(IMAGE, strength=1.2)))
    xr.testing.assert_identical(array, before)
    assert result.encoding == before.encoding


def test_a_new_dtype_is_not_undone_by_the_encoding():
    array = labelled(IMAGE.astype(np.int16))
    array.encoding = {"dtype": np.dtype("int16")}
    assert array.gpudiffuse.denoise(dtype="float32").encoding == {"dtype": np.float32}
    assert array.encoding == {"dtype": np.int16}


def test_mask_and_sigma_are_matched_by_name():
    values = np.stack([IMAGE, 2 * IMAGE], axis=1)
    array = labelled(values, ("y", "member", "x"))
    valid = IMAGE > 40
    result = array.gpudiffuse.denoise(mask=labelled(valid.T, ("x", "y")), sigma=labelled([15, 30], "member"))
    mask = np.stack([valid, valid], axis=1)
    assert np.array_equal(result, gd.denoise(values, batch_axis=1, mask=mask, sigma=[15, 30]))
    levels = np.linspace(10, 20, 50)
    result = labelled().gpudiffuse.denoise(sigma=labelled(levels, "x"))
    assert np.array_equal(result, gd.denoise(IMAGE, sigma=np.tile(levels, (40, 1))))


def test_dask_stays_lazy():
    values = IMAGE.copy()
    values[:5] = -1000
    array = labelled(values, attrs={"_FillValue": -1000})
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("something was computed")):
        lazy = array.chunk(x=25).to_dataset(name="a").gpudiffuse.denoise().a
    assert lazy.chunks == ((40,), (25, 25))
    np.testing.assert_allclose(lazy, array.gpudiffuse.denoise(), atol=0.05 * 15)


def test_a_dataset_keeps_what_is_not_an_image():
    series = labelled(np.stack([IMAGE, IMAGE[::-1]]), ("time", "y", "x"), attrs={"units": "K"})
    series.encoding = {"zlib": True}
    variables = {
        "series": series,
        "still": labelled(),
        "quality": labelled(IMAGE.astype(int) % 3, attrs={"flag_values": [0, 1, 2]}),
        "land": labelled(IMAGE > 90),
        "x_bounds": labelled(IMAGE.T[:, :2], ("x", "side")),
        "crs": 0,
    }
    dataset = xr.Dataset(variables, attrs={"title": "a scene"})
    result = dataset.gpudiffuse.denoise(time="time")
    expected = dataset.assign(series=series.gpudiffuse.denoise(), still=labelled(gd.denoise(IMAGE)))
    xr.testing.assert_identical(result, expected)
    assert result.series.encoding == {"zlib": True}
    assert np.array_equal(dataset.still, IMAGE)
    xr.testing.assert_identical(dataset.gpudiffuse.denoise(variables="still").series, dataset.series)
    with pytest.raises(ValueError, match="no variable has two dimensions of space"):
        dataset[["crs", "x_bounds"]].gpudiffuse.denoise()


@pytest.mark.parametrize("wrap", [labelled, pd.DataFrame, Image.fromarray])
def test_denoise_itself_returns_numpy(wrap):
    result = gd.denoise(wrap(IMAGE))
    assert type(result) is np.ndarray
    assert np.array_equal(result, gpudiffuse.denoise(IMAGE))
