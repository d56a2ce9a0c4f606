"""Files come back whole. They are checked in readers other than the ones that wrote them."""

import gzip
import warnings

import nibabel
import numpy as np
import png
import pytest
import rasterio
import tifffile
import zarr
from PIL import Image, ImageCms, ImageOps, ImageSequence

import gpudiffuse as gd
from gpudiffuse.io import FileError, denoise_file, read, write
from tests.io.readers import BLUR, GREY, RGB, block_means, blurred, by_gdal, by_pypng
from tests.scenes import load, noisy, photograph, rms, shapes

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
in_memory_and_streamed = pytest.mark.parametrize("memory", [None, "60K"])


def denoised(source, suffix=None, **keywords):
    target = source.with_name(f"clean-{source.name}")
    target = target.with_suffix(suffix) if suffix else target
    denoise_file(source, target, keywords.pop("method", "heat"), **keywords)
    return target


def test_every_sample_file_comes_back(data, tmp_path):
    paths = sorted([*(data / "formats").glob("*/*"), *(data / "volumes").iterdir()])
    assert len(paths) > 90
    for path in paths:
        picture = read(path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*: the kind of compression$")
            write(copy := tmp_path / path.name, picture.data, like=picture)
        if path.suffix == ".png":
            np.testing.assert_equal(by_pypng(copy), by_pypng(path), err_msg=path.name)
        elif path.suffix == ".gz":
            assert gzip.decompress(copy.read_bytes()) == gzip.decompress(path.read_bytes())
        elif path.suffix == ".jpg":
            assert copy.read_bytes() == path.read_bytes()
        else:
            for after, before in zip(by_gdal(copy), by_gdal(path), strict=True):
                lossy = "jpg" in path.name or "jpeg" in path.name  # decoders differ in rounding and in upsampling
                assert np.abs(after[0] - before[0].astype(float)).mean() <= lossy, path.name
                assert after[1:-1] == before[1:-1], path.name
                assert before[-1].items() <= after[-1].items(), path.name


def as_others_see_it(path):
    """Each image of a file in a second reader, as floats, with palettes looked up."""
    if path.suffix in (".tif", ".tiff", ".svs") and path.name not in ("pillow_rdf.tif", "openslide_small.svs"):
        pages = []
        for pixels, *_, colours, _, _, _, _ in by_gdal(path):
            if "palette" in path.name and colours:
                pixels = np.array([colours[index][:3] for index in sorted(colours)])[pixels]
            elif "palette" in path.name:  # it has become RGB of 16 bits, and GDAL gives a palette's colours in 8
                pixels = pixels / 257
            pages.append(pixels)
        return pages
    if path.suffix == ".png" and by_pypng(path)[1] == 16:
        return [by_pypng(path)[0]]
    with Image.open(path) as image:
        return [np.array(frame.convert("RGBA")) for frame in ImageSequence.Iterator(image)]


@pytest.mark.filterwarnings("ignore:rounding the result")
@pytest.mark.slow
def test_a_second_reader_sees_each_sample_change_as_ours_does(data, tmp_path):
    """The scientific formats' samples have their own tests."""
    patterns = ("formats/*/*", "failing_files/*.*", "failing_files/*/*", "more_formats/other/*")
    paths = sorted(path for pattern in patterns for path in data.glob(pattern))
    assert len(paths) > 100
    for path in paths:
        report = denoise_file(path, target := tmp_path / path.name, **BLUR)
        before = read(path)
        expected = before.data if "bilevel" in report.understood else blurred(before.data, **before.arguments)
        slack = 3 if path.suffix in (".jpg", ".mpo") else 0.1  # for encoding, and for pixels that land on nodata
        assert rms(read(target).data - expected.astype(float)) <= slack, path.name
        # The readers order and stretch values in their own ways, so compare the changes, relative to the spread.
        old, new = as_others_see_it(path), as_others_see_it(target)
        assert [each.size for each in old] == [each.size for each in new], path.name
        ours = rms(expected - before.data.astype(float)) / (np.ptp(before.data.astype(float)) or 1)
        for first, second in zip(old, new, strict=True):
            difference = np.sort(first, axis=None) - np.sort(second, axis=None).astype(float)
            if first.shape == second.shape:
                difference = first - second.astype(float)
            assert rms(difference) / (np.ptp(first.astype(float)) or 1) <= 2.5 * ours + 0.01, path.name


@pytest.mark.filterwarnings("ignore:rounding the result")  # one of them is nearly black
def test_every_sample_tiff_streams_to_the_same_result(data, tmp_path):
    for path in sorted((data / "formats" / "tiff").iterdir()):
        for name, memory in (("whole", None), ("streamed", max(read(path).data.nbytes * 8, 2000))):
            denoise_file(path, tmp_path / name / path.name, "heat", sigma=3, time=0.25, memory=memory)
        whole, streamed = (read(tmp_path / name / path.name).data for name in ("whole", "streamed"))
        np.testing.assert_allclose(streamed, whole, atol=1, err_msg=path.name)


def test_16_bit_rgb_png(tmp_path, rng):
    values = rng.integers(1000, 1002, (20, 30, 3), np.uint16)
    png.from_array(values.reshape(20, -1), "RGB;16").save(source := tmp_path / "deep.png")
    assert np.array_equal(read(source).data, values)
    rows, depth, planes, _ = by_pypng(denoised(source))
    assert (depth, planes, set(np.unique(rows))) == (16, 3, {1000, 1001})


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_orientation_is_applied_once(tmp_path, orientation, suffix):
    exif = Image.Exif()
    exif[274], exif[271] = orientation, "Maker"
    Image.fromarray(photograph(70, 90).astype(np.uint8)).convert("RGB").save(
        source := tmp_path / "turned.jpg", exif=exif, icc_profile=PROFILE, dpi=(300, 300)
    )
    with Image.open(source) as before, Image.open(denoised(source, suffix, sigma=1)) as after:
        assert rms(np.asarray(ImageOps.exif_transpose(after), float) - ImageOps.exif_transpose(before)) < 6
        assert after.info["icc_profile"] == PROFILE
        assert tuple(map(round, after.info["dpi"])) == (300, 300)
        assert after.getexif()[271] == "Maker"


@in_memory_and_streamed
def test_a_tiled_geotiff_with_overviews(tmp_path, memory):
    values = np.moveaxis(RGB, 2, 0).astype(np.int16)
    values[:, :10] = -9999
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6), "nodata": -9999}
    layout = {"tiled": True, "blockxsize": 32, "blockysize": 32, "compress": "deflate", "predictor": 2}
    with rasterio.open(
        source := tmp_path / "geo.tif", "w", "GTiff", 90, 70, 3, dtype="int16", **place, **layout
    ) as file:
        file.write(values)
        file.update_tags(SENSOR="test")
        file.build_overviews([2])
    with rasterio.open(denoised(source, memory=memory)) as file:
        assert file.profile.items() >= {**place, "tiled": True, "blockxsize": 32, "compress": "deflate"}.items()
        assert file.tags()["SENSOR"] == "test"
        np.testing.assert_allclose(
            result := file.read(), gd.denoise(values, "heat", channel_axis=0, mask=values != -9999), atol=1
        )
        assert file.overviews(1) == [2]
        np.testing.assert_allclose(file.read(out_shape=(3, 35, 45)), block_means(result), atol=0.5)


def test_gdals_mask_is_a_mask(tmp_path):
    valid = np.indices(GREY.shape)[1] > 30
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(source := tmp_path / "masked.tif", "w", "GTiff", 90, 70, 1, dtype="uint8") as file,
    ):
        file.write(GREY, 1)
        file.write_mask(valid)
    with rasterio.open(denoised(source)) as file:
        assert np.array_equal(file.read_masks(1) > 0, valid)
        assert np.array_equal(file.read(1), gd.denoise(GREY, "heat", mask=valid))


def test_no_valid_pixel_becomes_nodata(tmp_path, rng):
    values = rng.choice([-3, -1, 1, 3], (40, 40)).astype(np.int16)
    tifffile.imwrite(source := tmp_path / "signed.tif", values, extratags=[(42113, "s", 0, "0", True)])
    result = tifffile.imread(denoised(source))
    assert result.all()
    assert result.std() < values.std()


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_palette_colours_are_denoised_and_not_their_indices(tmp_path, rng, suffix):
    order = rng.permutation(256).astype(np.uint8)
    image = Image.fromarray(np.argsort(order).astype(np.uint8)[GREY])
    image.putpalette(np.stack([order, order // 2, 255 - order], axis=1).tobytes())
    image.save(source := tmp_path / f"indexed{suffix}")
    with Image.open(denoised(source)) as result:
        assert rms(np.asarray(result.convert("RGB"))[..., 0] - photograph(70, 90)) < rms(GREY - photograph(70, 90))


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_min_is_white_looks_the_same(tmp_path, suffix):
    tifffile.imwrite(source := tmp_path / "negative.tif", 255 - GREY, photometric="miniswhite")
    np.testing.assert_allclose(load(denoised(source, suffix)), gd.denoise(GREY, "heat"), atol=1)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_alpha_is_passed_through(tmp_path, suffix):
    Image.fromarray(np.dstack([RGB, GREY])).save(source := tmp_path / f"glass{suffix}")
    expected = np.dstack([gd.denoise(RGB, "heat"), GREY])
    assert np.array_equal(load(denoised(source)), expected)
    assert np.array_equal(gd.denoise(read(source).data, "heat", **read(source).arguments), expected)


@in_memory_and_streamed
@pytest.mark.parametrize("dialect", ["imagej", "ome"])
def test_hyperstacks(tmp_path, dialect, memory):
    values = noisy(shapes((2, 6, 2, 20, 24))).astype(np.uint16)
    metadata = {
        "imagej": {"spacing": 1.5, "unit": "um", "Info": "notes", "Labels": [f"slice {i}" for i in range(24)]},
        "ome": {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 1500, "PhysicalSizeZUnit": "nm"},
    }[dialect]
    tifffile.imwrite(
        source := tmp_path / "stack.tif",
        values,
        resolution=(2, 2),
        metadata={"axes": "TZCYX", **metadata},
        **{dialect: True},
    )
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(denoised(source, memory=memory)) as after:
        assert (after.imagej_metadata, after.ome_metadata) == (before.imagej_metadata, before.ome_metadata)
        assert (after.series[0].axes, after.pages[0].resolution) == ("TZCYX", (2, 2))
        expected = gd.denoise(values, "heat", batch_axis=0, channel_axis=2, spacing=(3, 1, 1))
        np.testing.assert_allclose(after.asarray(), expected, atol=1)


def test_unrelated_pages_are_each_an_image(tmp_path):
    pages = [GREY, RGB, GREY // 3]
    with tifffile.TiffWriter(source := tmp_path / "pages.tif") as file:
        for number, page in enumerate(pages):
            file.write(page, description=f"page {number}", metadata=None)
    with tifffile.TiffFile(denoised(source)) as file:
        assert [page.description for page in file.pages] == ["page 0", "page 1", "page 2"]
        np.testing.assert_equal([page.asarray() for page in file.pages], [gd.denoise(page, "heat") for page in pages])
    with pytest.raises(FileError, match="images, so only its own format"):
        denoised(source, ".npy")


def test_a_pyramid_in_sub_directories_is_made_again(tmp_path):
    with tifffile.TiffWriter(source := tmp_path / "slide.ome.tif", bigtiff=True) as file:
        file.write(RGB, subifds=1, tile=(32, 32), compression="zstd")
        file.write(RGB[::2, ::2], subfiletype=1, tile=(32, 32))
    with tifffile.TiffFile(denoised(source)) as file:
        assert file.is_bigtiff
        expected = block_means(np.moveaxis(gd.denoise(RGB, "heat"), 2, 0))
        np.testing.assert_allclose(np.moveaxis(file.series[0].levels[1].asarray(), 2, 0), expected, atol=0.5)


def test_exif_in_a_tiff(tmp_path):
    exif = Image.Exif()
    exif[34665], exif[34853] = {36867: "2020:01:02 03:04:05"}, {1: "N"}
    Image.fromarray(RGB).save(source := tmp_path / "shot.tif", exif=exif.tobytes())
    with Image.open(denoised(source)) as image:
        assert (image.getexif().get_ifd(34665)[36867], image.getexif().get_ifd(34853)[1]) == (
            "2020:01:02 03:04:05",
            "N",
        )


def test_nifti_keeps_its_affine_and_scaling(tmp_path):
    values, affine = (
        noisy(shapes((12, 14, 9, 2))).astype(np.int16),
        np.array([[0, 2, 0, 5], [-2, 0, 0, 6], [0, 0, 4, 7], [0, 0, 0, 1.0]]),
    )
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_slope_inter(0.5, 10)
    image.to_filename(source := tmp_path / "head.nii.gz")
    result = nibabel.load(denoised(source, sigma=7.5, method="ccad"))
    assert np.array_equal(result.affine, affine)
    assert np.array_equal(
        result.get_fdata(), gd.denoise(values, "ccad", sigma=15, batch_axis=3, spacing=(2, 2, 4)) * 0.5 + 10
    )


@in_memory_and_streamed
@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr(tmp_path, version, memory):
    values = noisy(shapes((2, 6, 20, 24))).astype(np.uint16)
    axes = [{"name": "c", "type": "channel"}, *({"name": name, "type": "space"} for name in "zyx")]
    levels = [
        {"path": str(k), "coordinateTransformations": [{"type": "scale", "scale": [1, 3, 2**k, 2**k]}]} for k in (0, 1)
    ]
    attributes = {"multiscales": [{"axes": axes, "datasets": levels}]}
    group = zarr.create_group(
        source := tmp_path / "cells.zarr",
        zarr_format=version,
        attributes=attributes if version == 2 else {"ome": attributes},
    )
    group.create_array("0", data=values, chunks=(1, 2, 16, 16))
    group.create_array("1", data=values[..., ::2, ::2])
    group.create_group("labels").create_array("nuclei", data=values // 100)
    result = zarr.open_group(denoised(source, memory=memory), mode="r")
    assert (dict(result.attrs), result["0"].chunks) == (dict(group.attrs), (1, 2, 16, 16))
    np.testing.assert_allclose(result["0"][...], gd.denoise(values, "heat", channel_axis=0, spacing=(3, 1, 1)), atol=1)
    np.testing.assert_allclose(result["1"][...], block_means(result["0"][...]), atol=0.5)
    assert np.array_equal(result["labels/nuclei"][...], values // 100)


@pytest.mark.parametrize("suffix", [".tif", ".nii", ".zarr", ".h5"])
def test_a_volume_keeps_its_axes_and_voxels_in_another_format(tmp_path, suffix):
    values = shapes((5, 7, 11)).astype(np.uint16)
    write(
        path := tmp_path / f"volume{suffix}", values, like=gd.io.Picture(values, "ZYX", {"Z": 3, "Y": 2, "X": 1}, "µm")
    )
    picture = read(path)
    assert (picture.spacing, picture.unit) == ({"Z": 3, "Y": 2, "X": 1}, "µm")
    assert np.array_equal(picture.data.transpose([picture.axes.index(letter) for letter in "ZYX"]), values)


def test_write_like_keeps_the_files_own_metadata(tmp_path):
    tifffile.imwrite(source := tmp_path / "a.tif", GREY, description="mine", metadata=None)
    picture = read(source)
    write(tmp_path / "b.tif", GREY // 2, like=picture)
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.pages[0].description == "mine"
        assert np.array_equal(file.asarray(), GREY // 2)
    with pytest.raises(FileExistsError):
        write(tmp_path / "b.tif", GREY)


def test_content_decides_and_not_the_name(tmp_path):
    Image.fromarray(GREY).save(source := tmp_path / "really a png.tif", "PNG")
    assert np.array_equal(read(source).data, GREY)


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("a.png", GREY.astype(np.float32), "not float32"),
        ("a.png", GREY.astype(np.int16), "not int16"),
        ("a.png", np.zeros((5, 6, 7), np.uint8), "cannot hold shape"),
        ("a.jpg", GREY.astype(np.uint16), "not uint16"),
        ("a.jpg", np.zeros((6, 7, 4), np.uint8), "cannot hold shape"),
        ("a.gif", GREY, "must end in"),
    ],
)
def test_a_format_that_cannot_hold_the_data_is_refused(tmp_path, name, values, message):
    with pytest.raises(ValueError, match=message):
        write(tmp_path / name, values)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "suffix",
    [
        ".png",
        ".jpg",
        ".tif",
        ".npy",
        ".nii",
        ".nii.gz",
        ".dcm",
        ".mrc",
        ".h5",
        ".bmp",
        ".webp",
        ".jp2",
        ".j2k",
        ".fits.gz",
    ],
)
@pytest.mark.parametrize("kept", [0.01, 0.5, 0.97])
def test_truncated_files_are_refused(tmp_path, suffix, kept):
    write(path := tmp_path / f"cut{suffix}", GREY)
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * kept)])
    with pytest.raises(FileError, match=f"cannot read .*cut{suffix}"):
        read(path)


def test_a_tiff_that_lost_pages_is_refused(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "cut.tif") as file:
        for _ in range(4):
            file.write(GREY, metadata=None)
    with tifffile.TiffFile(path) as file:
        end = file.pages[2].offset
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(FileError, match="truncated"):
        read(path)


def test_pickles_are_never_loaded(tmp_path):
    np.save(path := tmp_path / "objects.npy", np.array([{}, {}]))
    with pytest.raises(FileError, match="not an image"):
        read(path)
