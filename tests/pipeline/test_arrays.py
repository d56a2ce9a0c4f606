"""Shapes, dtypes, layouts, batches and holes."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import gpudiffuse as gd
from tests.scenes import noisy, photograph, rms, shapes

IMAGE = noisy(photograph())
both = pytest.mark.parametrize("method", ["auto", "end-ccad"])


@both
def test_one_scene_on_any_scale(method):
    scene = IMAGE.round().clip(0, 255)
    expected = gd.denoise(scene, method)
    for image, scale, rounding in [
        (scene.astype(np.uint8), 1, 0.51),
        ((scene * 16).astype(np.uint16), 16, 0.04),
        ((scene / 255).astype(np.float32), 1 / 255, 0.01),
        ((scene * 1e-12).astype(np.float32), 1e-12, 0.01),
        ((scene * 1e30).astype(np.float32), 1e30, 0.01),
        (scene * 1e-100, 1e-100, 1e-4),
    ]:
        np.testing.assert_allclose(gd.denoise(image, method).astype(float) / scale, expected, rtol=0, atol=rounding)


@both
@given(st.sampled_from([-300.0, -1.0, 0.004, 7.0]), st.floats(-1e6, 1e6))
def test_affine_maps_commute(method, a, b):
    np.testing.assert_allclose(
        (gd.denoise(a * IMAGE + b, method) - b) / a, gd.denoise(IMAGE, method), rtol=0, atol=1e-3
    )


@pytest.mark.parametrize(
    "dtype", ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "g", ">u2", ">f4", ">i8"]
)
def test_every_dtype_comes_back(dtype):
    scene = (IMAGE / 3).round().clip(0, 127)
    result = gd.denoise(scene.astype(dtype), "end-ccad")
    assert result.dtype == np.dtype(dtype)
    np.testing.assert_allclose(result, gd.denoise(scene, "end-ccad"), rtol=0, atol=0.51)


@pytest.mark.parametrize(
    ("dtype", "offset"),
    [("i8", 2**62), ("i8", -(2**63)), ("u8", 2**64 - 256), ("u4", 2**32 - 256), ("f4", 2**23), ("f8", 2**50)],
)
def test_a_large_offset_costs_no_precision(dtype, offset):
    scene, offset = IMAGE.round().clip(0, 255), np.dtype(dtype).type(offset)
    np.testing.assert_allclose(gd.denoise(scene.astype(dtype) + offset) - offset, gd.denoise(scene), rtol=0, atol=0.6)


def test_dtype_names_the_result(place):
    scene = IMAGE[:30, :40].round().clip(0, 255)
    exact = gd.denoise(scene, "heat")
    np.testing.assert_allclose(place.denoise(scene.astype(np.uint8), "heat", dtype="float32"), exact, atol=1e-3)
    np.testing.assert_allclose(place.denoise(scene, "heat", dtype=np.int8), exact.clip(max=127), atol=0.51)


@both
def test_any_memory_layout_and_container(method, tmp_path):
    image = IMAGE.astype(np.float32)
    expected = gd.denoise(image, method)
    np.save(tmp_path / "image.npy", image)
    unaligned = np.frombuffer(b"\0" + image.tobytes(), np.float32, offset=1).reshape(image.shape)
    for variant in (
        np.asfortranarray(image),
        image[::-1, ::-1].copy()[::-1, ::-1],
        unaligned,
        np.load(tmp_path / "image.npy", "r"),
    ):
        assert np.array_equal(gd.denoise(variant, method), expected)
    np.testing.assert_allclose(gd.denoise(image.tolist(), method), expected, atol=1e-2)
    assert np.array_equal(image, IMAGE.astype(np.float32))


@pytest.mark.parametrize("scale", [1e60, 1e-60])
def test_values_that_float32_cannot_hold_are_refused(scale):
    with pytest.raises(ValueError, match="float32 cannot hold"):
        gd.denoise(IMAGE.astype(float) * scale, dtype="float32")


@pytest.mark.parametrize("method", ["auto", "end-ccad", "perona-malik"])
@pytest.mark.parametrize(("scale", "offset"), [(1, 1e6), (1e30, 0), (1e-30, 0)])
def test_working_in_float32_costs_little_more_than_rounding_to_it(method, scale, offset):
    image = IMAGE.astype(float) * scale + offset
    error = (gd.denoise(image, method, dtype="float32") - gd.denoise(image, method)) / scale
    assert rms(error) < 0.1


def test_a_fill_value_beyond_float32_stays_a_hole():
    image = IMAGE.astype(float)
    image[:3] = np.finfo(float).min
    result = gd.denoise(image, dtype="float32")
    assert np.isneginf(result[:3]).all()
    np.testing.assert_allclose(result[3:], gd.denoise(image)[3:], atol=0.01)


def test_tensors_come_back_as_tensors():
    torch = pytest.importorskip("torch")
    for dtype in (torch.float32, torch.bfloat16, torch.int16):
        tensor = torch.tensor(IMAGE).to(dtype).requires_grad_(dtype.is_floating_point)
        with torch.no_grad():
            result = gd.denoise(tensor, mask=tensor > -1000)
        assert (type(result), result.dtype) == (torch.Tensor, dtype)
        np.testing.assert_allclose(result.float(), gd.denoise(tensor.detach().float().numpy()), atol=1.01)


@pytest.mark.parametrize("method", ["auto", "end-ccad", "perona-malik"])
def test_a_uint16_step_is_cleaned_and_stays_sharp(method):
    step = np.where(np.arange(128) < 64, 10000.0, 30000.0) * np.ones((128, 1))
    result = gd.denoise(noisy(step, 500).astype(np.uint16), method).astype(float)
    assert rms(result - step) < 500 / (4 if method == "auto" else 2.5)
    assert np.mean(result[:, 64] - result[:, 63]) > 19000


@pytest.mark.parametrize("method", gd.methods())
def test_results_stay_in_range(method):
    for size in (1, 8):
        board = (np.indices((40, 40)) // size).sum(axis=0) % 2
        result = gd.denoise(board.astype(np.float32), method, sigma=0.3)
        assert 0 <= result.min() <= result.max() <= 1
    halves = np.where(np.arange(64) < 32, 0, 255) * np.ones((64, 1))
    result = gd.denoise(noisy(halves, 20).clip(0, 255).astype(np.uint8), method)
    assert result[:, :28].max() < 80
    assert result[:, 36:].min() > 175


@pytest.mark.parametrize("method", gd.methods())
@pytest.mark.parametrize("value", [0, 7.5])
def test_constant_images_are_unchanged(method, value):
    image = np.full((20, 30), value)
    for keywords in ({}, {"sigma": 2}, {"noise": "poisson"}, {"noise": "speckle"}, {"noise": "impulse"}):
        result = gd.denoise(image, method, **keywords)
        assert np.array_equal(result, image)
        assert not np.shares_memory(result, image)


@both
def test_a_float16_step_whose_square_overflows(method):
    step = np.where(np.arange(64) < 32, 0, 300.0) * np.ones((64, 1))
    assert rms(gd.denoise(noisy(step, 10).astype(np.float16), method) - step) < 4


@given(
    arrays.arrays(st.sampled_from(["u1", "i2", "i8", "f2", "f4", "f8"]), arrays.array_shapes(max_dims=3, max_side=12)),
    st.sampled_from(["auto", "end-ccad", "heat"]),
)
def test_anything_small_comes_back_whole(image, method):
    before = image.copy()
    result, finite = gd.denoise(image, method), np.isfinite(image)
    assert (result.shape, result.dtype) == (image.shape, image.dtype)
    np.testing.assert_array_equal(image, before)
    np.testing.assert_array_equal(result[~finite], image[~finite])
    assert np.isfinite(result[finite]).all()


@pytest.mark.parametrize("method", gd.methods())
@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (40, 1), (2, 5), (1, 9, 9), (2, 9, 9)], ids=str)
def test_thin_shapes(method, shape):
    image = noisy(np.zeros(shape))
    result = gd.denoise(image, method, sigma=15)
    assert result.shape == shape
    assert result.std() < image.std() or image.size == 1


@both
def test_a_signal(method):
    signal = np.repeat([0.0, 100, 30, 80], 250)
    assert rms(gd.denoise(noisy(signal, 10), method) - signal) < 6


@both
def test_which_axes_are_channels(method):
    colour, volume = noisy(shapes((16, 16, 3))), noisy(shapes((30, 16, 16)))
    result = gd.denoise(colour, method)
    assert np.array_equal(np.moveaxis(gd.denoise(np.moveaxis(colour, 2, 0), method, channel_axis=0), 0, 2), result)
    assert np.array_equal(np.moveaxis(gd.denoise(np.moveaxis(colour, 2, 1), method, channel_axis=1), 1, 2), result)
    assert not np.allclose(gd.denoise(colour, method, channel_axis=None), result)
    assert np.array_equal(gd.denoise(volume, method), gd.denoise(volume, method, channel_axis=None))
    assert not np.allclose(gd.denoise(volume, method), gd.denoise(volume, method, batch_axis=0))


@pytest.mark.parametrize("method", ["auto", "heat"])
def test_spacing_follows_its_axes(method):
    volume, spacing = noisy(shapes((9, 12, 15))), np.array([3, 1, 1.5])
    result = gd.denoise(volume, method, sigma=15, spacing=spacing, **({} if method == "auto" else {"time": 1}))
    moved = gd.denoise(
        volume.transpose(1, 0, 2),
        method,
        sigma=15,
        spacing=1e-6 * spacing[[1, 0, 2]],
        **({} if method == "auto" else {"time": 1}),
    )
    np.testing.assert_allclose(moved.transpose(1, 0, 2), result, atol=1e-8)


@both
@pytest.mark.parametrize("channels", [2, 3, 4, 40])
def test_channels_of_unlike_scale_get_their_own_noise_level_and_help_each_other(method, channels):
    scales, scene = np.geomspace(1, 1e4, channels), photograph(64, 80)[..., None]
    image = noisy(scene * np.ones(channels), 20) * scales
    np.testing.assert_allclose(gd.estimate_sigma(image, channel_axis=-1), 20 * scales, rtol=0.15)
    together, apart = (
        rms(gd.denoise(image, method, **{axis: -1}) / scales - scene) for axis in ("channel_axis", "batch_axis")
    )
    assert together < apart


@both
def test_a_channel_without_noise_is_passed_through(place, method):
    colour = noisy(shapes((24, 33, 3)))
    alpha = np.where(np.arange(33) < 13, 0, 255.0) * np.ones((24, 1))
    result = place.denoise(np.dstack([colour, alpha]), method)
    assert np.array_equal(result[..., 3], alpha)
    np.testing.assert_allclose(result[..., :3], gd.denoise(colour, method), atol=1e-7)


@both
@pytest.mark.parametrize("size", [20, 100])
def test_each_image_of_a_batch_is_as_if_alone(place, method, size):
    batch = np.stack(
        [
            noisy(photograph(size, size) * gain, sigma, seed)
            for seed, (gain, sigma) in enumerate([(1, 3), (9, 400), (0, 0), (1, 3)])
        ]
    )
    batch[3, :3] = np.nan
    result = place.denoise(np.moveaxis(batch, 0, 1), method, batch_axis=1)
    np.testing.assert_allclose(np.moveaxis(result, 1, 0), [gd.denoise(image, method) for image in batch], atol=1e-6)


def test_two_batch_axes_each_with_a_given_sigma():
    batch, sigmas = noisy(shapes((2, 12, 3, 14))), np.array([[5, 10, 15], [20, 25, 0]])
    result = gd.denoise(batch, "ccad", batch_axis=(0, 2), sigma=sigmas)
    for i, j in np.ndindex(2, 3):
        np.testing.assert_allclose(result[i, :, j], gd.denoise(batch[i, :, j], "ccad", sigma=sigmas[i, j]), atol=1e-9)


@both
def test_holes_of_every_kind_affect_nothing_and_come_back(place, rng, method):
    image, valid = IMAGE[:40, :50], rng.random((40, 50)) > 0.1
    expected = gd.denoise(np.where(valid, image, np.nan), method)
    assert rms((expected - photograph(40, 50))[valid]) < 10
    for filler, mask in ((np.inf, None), (-np.inf, None), (-1e300, valid)):
        holed = np.where(valid, image, filler)
        np.testing.assert_allclose(place.denoise(holed, method, mask=mask), np.where(valid, expected, holed), atol=1e-6)


def test_masked_arrays(rng):
    masked = np.ma.MaskedArray(IMAGE, rng.random(IMAGE.shape) < 0.1, fill_value=-5)
    result = gd.denoise(masked)
    assert np.array_equal(result.mask, masked.mask)
    assert result.fill_value == -5
    assert np.array_equal(result.data, gd.denoise(IMAGE, mask=~masked.mask))


@both
def test_a_hole_in_one_channel_leaves_the_others_denoised(method):
    scene = photograph(48, 48)[..., None] * np.ones(3)
    image = noisy(scene)
    image[10:30, 10:30, 1] = np.nan
    result = gd.denoise(image, method)
    assert np.array_equal(np.isnan(result), np.isnan(image))
    assert rms((result - scene)[10:30, 10:30, 0]) < 12


def test_an_image_of_holes_alone():
    assert np.isnan(gd.denoise(np.full((9, 9), np.nan))).all()


@pytest.mark.parametrize("method", ["auto", "end-ccad", "nsad"])
@pytest.mark.parametrize("border", [np.nan, 0, -9999])
def test_a_border_of_holes_leaves_no_halo(method, border):
    scene = np.where(np.arange(130) < 70, 100.0, 300.0) * np.ones((120, 1))
    image = gd.noise.speckle(scene, 8, seed=0)
    framed, mask = np.pad(image, 21, constant_values=border), np.pad(np.ones(image.shape, bool), 21)
    assert gd.estimate_sigma(framed, mask=mask) == pytest.approx(gd.estimate_sigma(image))
    ratio = gd.denoise(framed, method, noise="speckle", mask=mask)[21:-21, 21:-21] / scene
    rim = ~np.pad(np.ones((114, 124), bool), 3)
    assert ratio[rim].mean() == pytest.approx(1, abs=0.04)
    assert ratio[rim].std() < 0.2


@pytest.mark.parametrize(
    ("image", "keywords", "message"),
    [
        (np.zeros((0, 5)), {}, "empty"),
        (3.0, {}, "scalar"),
        (IMAGE > 0, {}, "bool"),
        (IMAGE * 1j, {}, "complex"),
        (IMAGE.astype(object), {}, "object"),
        ("photo.png", {}, "integers or real floats"),
        (np.zeros((5,) * 4), {}, "batch_axis"),
        (IMAGE, {"method": "bm3d"}, "method must be one of"),
        (IMAGE, {"sigma": -1}, "sigma"),
        (IMAGE, {"sigma": [1, 2]}, "sigma"),
        (IMAGE, {"strength": np.nan}, "strength"),
        (IMAGE, {"noise": "pink"}, "noise must be one of"),
        (IMAGE, {"mask": np.ones((3, 3), bool)}, "mask must have"),
        (IMAGE, {"mask": IMAGE}, "mask must be boolean"),
        (IMAGE, {"spacing": (1, 2, 3)}, "spacing"),
        (IMAGE, {"spacing": (1, 0)}, "spacing"),
        (IMAGE, {"channel_axis": 2}, "channel_axis"),
        (IMAGE, {"channel_axis": 0, "batch_axis": 0}, "both"),
        (IMAGE, {"device": "gpu"}, "device"),
        (IMAGE, {"engine": "fast"}, "engine"),
        (IMAGE, {"dtype": bool}, "dtype"),
        (IMAGE, {"weight": 0.1}, "no option 'weight'"),
        (IMAGE, {"method": "heat", "dt": 1}, "stability limit"),
        (IMAGE, {"method": "ccad", "stepper": "theta", "engine": "compiled"}, "Theta is written in Python only"),
        (IMAGE * 0, {"method": "ccad", "q": -1}, "q must be"),
        (-IMAGE - 100, {"noise": "speckle"}, "positive"),
    ],
)
def test_bad_input_is_named(image, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gd.denoise(image, **keywords)
