"""TIFF in its many dialects: whatever is not denoised comes back as it was, or the report says so."""

import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageSequence

import gpudiffuse as gd
from gpudiffuse.io.formats.tiff import rewriting
from tests.io.readers import GREY, RGB, block_means, blurred, by_gdal, through
from tests.scenes import load, noisy, shapes

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}


@pytest.fixture
def failing(data, tmp_path):
    """Copies of the public files, in a folder that can be written to."""
    shutil.copytree(data / "failing_files", tmp_path / "in", copy_function=shutil.copyfile)
    for folder in (tmp_path / "in", tmp_path / "in/two_positions"):
        folder.chmod(0o755)
    return tmp_path / "in"


def frames(path):
    with Image.open(path) as image:
        return [np.array(frame) for frame in ImageSequence.Iterator(image)]


def test_each_file_of_micro_managers_set_keeps_its_own_pixels(failing):
    for source in sorted((failing / "two_positions").iterdir()):
        assert np.array_equal(frames(through(source)[0]), blurred(np.array(frames(source)), batch_axis=0))


def ome_set(folder, planes_by_file, sizes, *, companion):
    """Files that each hold some (z, c) planes of one image. Returns the paths and the whole image."""
    volume = noisy(shapes((*sizes, 24, 28))).astype(np.uint16)
    references = "".join(
        f'<TiffData IFD="{page}" FirstZ="{z}" FirstC="{c}" FirstT="0" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{name}</UUID></TiffData>'
        for name, planes in planes_by_file.items()
        for page, (z, c) in enumerate(planes)
    )
    start = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">'
    image = (
        f'<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" SizeX="28" SizeY="24" '
        f'SizeZ="{sizes[0]}" SizeC="{sizes[1]}" SizeT="1" PhysicalSizeX="1" PhysicalSizeY="1" PhysicalSizeZ="2">'
        f"{references}</Pixels></Image></OME>"
    )
    if companion:
        (folder / "set.companion.ome").write_text(start.format("set") + image)
        image = '<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:set"/></OME>'
    for name, planes in planes_by_file.items():
        pages = np.array([volume[plane] for plane in planes])
        tifffile.imwrite(folder / name, pages, description=start.format(name) + image, metadata=None, photometric=1)
    return [folder / name for name in planes_by_file], volume


@pytest.mark.parametrize("companion", [False, True])
def test_one_channel_of_an_ome_set_is_still_a_volume(tmp_path, companion):
    planes = {f"c{c}.ome.tif": [(z, c) for z in range(5)] for c in range(2)}
    sources, volume = ome_set(tmp_path, planes, (5, 2), companion=companion)
    for channel, source in enumerate(sources):
        target, report = through(source)
        assert np.array_equal(frames(target), blurred(volume[:, channel], spacing=(2, 1, 1)))
        assert not report.lost
    assert (tmp_path / "out/set.companion.ome").exists() == companion


def test_scattered_planes_of_an_ome_set_are_each_an_image(tmp_path):
    planes = {"a.ome.tif": [(0, 0), (0, 1), (1, 0)], "b.ome.tif": [(1, 1), (2, 0), (2, 1)]}
    for source in ome_set(tmp_path, planes, (3, 2), companion=False)[0]:
        assert np.array_equal(frames(through(source)[0]), blurred(np.array(frames(source)), batch_axis=0))


def test_a_renamed_ome_file_is_not_read_from_its_namesake(tmp_path):
    [source], volume = ome_set(tmp_path, {"a.ome.tif": [(0, 0), (1, 0)]}, (2, 1), companion=False)
    renamed = source.rename(tmp_path / "b.ome.tif")
    tifffile.imwrite(source, np.zeros((2, 24, 28), np.uint16), photometric=1)
    target, _ = through(renamed, "c.ome.tif")
    assert np.array_equal(frames(target), blurred(volume[:, 0], spacing=(2, 1, 1)))
    assert 'FileName="c.ome.tif"' in tifffile.tiffcomment(target)


def test_a_smaller_second_page_is_an_image_of_its_own(tmp_path):
    pages = [GREY, 255 - GREY[:35, :45]]
    Image.fromarray(pages[0]).save(
        source := tmp_path / "a.tif", save_all=True, append_images=[Image.fromarray(pages[1])]
    )
    np.testing.assert_equal(frames(through(source)[0]), [blurred(page) for page in pages])


@pytest.mark.parametrize("name", ["libtiff_testfax4.tiff", "libtiff_palette-1c-1b.tiff"])
def test_a_bilevel_file_comes_back_as_it_is(failing, name):
    target, report = through(failing / name)
    assert target.read_bytes() == (failing / name).read_bytes()
    assert "bilevel" in report.notes[0]


def test_a_palette_with_alpha(failing):
    source = failing / "pillow_rdf.tif"
    with Image.open(source) as before, Image.open(through(source)[0]) as after:
        colours = np.array(before.convert("RGBA"))
        expected = np.dstack([blurred(colours[..., :3]), colours[..., 3]])
        np.testing.assert_allclose(np.array(after.convert("RGBA")), expected, atol=1)


def test_a_slide_can_be_read_back(failing):
    source = failing / "openslide_small.svs"
    target, report = through(source)
    assert report.lost == "the kind of compression"
    assert np.array_equal(frames(target)[0], blurred(gd.io.read(source).data))
    assert np.array_equal(gd.io.read(target).data, frames(target)[0])
    assert np.array_equal(frames(target)[1], frames(source)[1])
    assert tifffile.tiffcomment(target) == tifffile.tiffcomment(source)


@pytest.mark.parametrize(
    "name", ["libtiff_custom_dir_EXIF_GPS.tiff", "exampletiffs_TSeries-camp-005_Cycle00001_Ch1_000001.ome.tif"]
)
def test_only_the_pixels_of_a_plain_file_change(failing, name):
    before, after = (np.fromfile(path, np.uint8) for path in (failing / name, through(failing / name)[0]))
    pixels = slice(8, 8 + gd.io.read(failing / name).data.nbytes)
    before[pixels] = after[pixels] = 0
    assert np.array_equal(before, after)


def test_a_vendors_offset_stays_valid_when_the_strips_change_size(tmp_path):
    tifffile.imwrite(source := tmp_path / "a.tif", GREY, compression="zlib", extratags=[(65000, "I", 1, 0, True)])
    place = source.stat().st_size
    with tifffile.TiffFile(source, mode="r+b") as file:
        file.pages[0].tags[65000].overwrite(place)
    source.write_bytes(source.read_bytes() + b"a vendor's block")
    target, report = through(source)
    assert np.array_equal(load(target), blurred(GREY))
    assert (target.read_bytes()[place:].startswith(b"a vendor's block"), report.lost) == (True, "")


@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("masked", [False, True])
def test_a_cloud_optimised_file_stays_one(tmp_path, dtype, masked):
    values = noisy(shapes((512, 512))).astype(np.uint16)
    valid = (np.indices(values.shape)[1] >= 100) | (not masked)
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.open(tmp_path / "plain.tif", "w", "GTiff", 512, 512, 1, dtype="uint16", **PLACE) as file,
    ):
        file.write(values, 1)
        if masked:
            file.write_mask(valid)
    source = tmp_path / "cog.tif"
    rasterio.shutil.copy(tmp_path / "plain.tif", source, "COG", blocksize=128, compress="deflate", predictor=2)
    target, report = through(source, dtype=dtype)
    assert not report.lost
    with rasterio.open(target) as file, tifffile.TiffFile(target) as tiff:
        assert (file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"], file.crs, file.overviews(1)) == ("COG", PLACE["crs"], [2, 4])
        assert np.array_equal(file.read_masks(1) > 0, valid)
        assert np.array_equal(file.read(1), blurred(values, mask=valid, dtype=dtype))
        np.testing.assert_allclose(file.read(1, out_shape=(256, 256)), block_means(file.read(1)), atol=0.5)
        firsts = [page.dataoffsets[0] for page in tiff.pages if not page.is_mask]
        assert firsts == sorted(firsts, reverse=True)
        assert max(page.offset for page in tiff.pages) < firsts[-1]
        content = target.read_bytes()
        for offset, size in zip(tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts, strict=True):
            assert int.from_bytes(content[offset - 4 : offset], "little") == size
            assert content[offset + size :][:4] == content[offset + size - 4 :][:4]


def test_overviews_leave_holes_out_of_their_means(failing):
    with rasterio.open(through(failing / "rio-tiler_cog_nodata.tif")[0]) as file:
        full = file.read(1, masked=True)[:600, :2658]
        small = file.read(1, out_shape=(1334, 1329), masked=True)[:300]
    expected = block_means(full)
    assert np.array_equal(small.mask, expected.mask)
    assert abs(small - expected).max() <= 1


@pytest.mark.parametrize("dialect", ["imagej", "ome", "shaped"])
@pytest.mark.parametrize("memory", [None, "60K"])
def test_a_stack_as_floats(tmp_path, dialect, memory):
    values = noisy(shapes((6, 20, 24))).astype(np.uint16)
    tifffile.imwrite(source := tmp_path / "a.tif", values, metadata={"axes": "ZYX"}, **{dialect: True})
    target, report = through(source, dtype="float32", memory=memory)
    with tifffile.TiffFile(target) as file:
        assert (file.series[0].kind, file.series[0].axes, report.lost) == (dialect, "ZYX", "")
        assert file.series[0].dataoffset is not None  # ImageJ counts bytes from the first slice
        assert dialect != "ome" or 'Type="float"' in file.ome_metadata
    np.testing.assert_allclose(frames(target), blurred(values, dtype="float32"), atol=0.25)


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_an_imagej_stack_with_one_header(tmp_path, dtype):
    values = noisy(shapes((6, 20, 24))).astype(np.uint16)
    tifffile.imwrite(source := tmp_path / "a.tif", values, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    assert np.array_equal(tifffile.imread(through(source, dtype=dtype)[0]), blurred(values, dtype=dtype))


def test_a_file_that_outgrows_its_offsets_becomes_bigtiff(tmp_path, monkeypatch):
    Image.fromarray(RGB).save(source := tmp_path / "a.tif", compression="jpeg", artist="someone")
    monkeypatch.setattr(rewriting, "CLASSIC_LIMIT", source.stat().st_size)
    target, _ = through(source)
    with Image.open(target) as image:
        assert (target.read_bytes()[2], image.tag_v2[315]) == (43, "someone")
        assert np.array_equal(image, blurred(gd.io.read(source).data))


def test_floats_written_like_a_geotiff_keep_its_place(tmp_path):
    with rasterio.open(source := tmp_path / "a.tif", "w", "GTiff", 90, 70, 1, dtype="uint8", nodata=0, **PLACE) as file:
        file.write(GREY, 1)
    gd.io.write(tmp_path / "b.tif", GREY / 7, like=gd.io.read(source))
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.crs, file.transform, file.nodata) == (*PLACE.values(), 0)
        assert np.array_equal(file.read(1), GREY / 7)
    with pytest.warns(UserWarning, match="georeferencing"):
        gd.io.write(tmp_path / "b.png", GREY, like=gd.io.read(source))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_an_output_named_ome_is_ome(tmp_path, name):
    if name == "a.png":
        Image.fromarray(RGB).save(tmp_path / name)
    else:
        tifffile.imwrite(tmp_path / name, RGB, imagej=True)
    with tifffile.TiffFile(through(tmp_path / name, "b.ome.tif")[0]) as file:
        assert file.is_ome
        assert np.array_equal(file.asarray(), blurred(RGB))


@pytest.mark.parametrize(
    ("dialect", "metadata", "unit", "across", "deep"),
    [
        ("ome", {"PhysicalSizeX": 5000, "PhysicalSizeXUnit": "Å", "PhysicalSizeZ": 2}, "µm", 0.5, 2),
        ("imagej", {"unit": "nm", "zunit": "micron", "spacing": 2}, "nm", 0.25, 2000),
    ],
)
def test_units(tmp_path, dialect, metadata, unit, across, deep):
    stack = np.zeros((5, 6, 7), np.uint8)
    tifffile.imwrite(
        tmp_path / "a.tif", stack, resolution=(4, 4), metadata={"axes": "ZYX", **metadata}, **{dialect: True}
    )
    picture = gd.io.read(tmp_path / "a.tif")
    assert (picture.unit, picture.spacing["X"], picture.spacing["Z"]) == (unit, pytest.approx(across), deep)


@st.composite
def pages(draw):
    """A page's values, and how tifffile is to write it."""
    dtype = np.dtype(draw(st.sampled_from(["u1", "u2", "i2", "u4", "f4", "f8"])))
    samples = draw(st.sampled_from([(), (3,)]))
    shape = (draw(st.integers(5, 40)), draw(st.integers(5, 40)), *samples)
    values = noisy(shapes(shape), seed=draw(st.integers(0, 9))).clip(0, 255).astype(dtype)
    compression = draw(st.sampled_from([None, "lzw", "zlib", "packbits", "zstd"]))
    keywords = {"compression": compression, "photometric": "rgb" if samples else "minisblack", "metadata": None}
    keywords["predictor"] = compression in ("lzw", "zlib") and draw(st.booleans())
    keywords |= draw(st.sampled_from([{}, {"tile": (16, 32)}, {"rowsperstrip": 3}]))
    keywords["description"] = draw(st.text("abc ", min_size=1, max_size=20)) + "."
    fractions = tuple(draw(st.lists(st.integers(1, 999), min_size=4, max_size=4)))
    keywords["extratags"] = [(65001, "2I", 2, fractions, False), (65002, "B", 9, bytes(range(9)), False)]
    is_planar = bool(samples) and draw(st.booleans())
    return values, keywords | ({"planarconfig": "separate"} if is_planar else {})


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(pages(), min_size=1, max_size=4), st.sampled_from("<>"), st.booleans(), st.sampled_from([None, "f4"]))
def test_any_mixture_of_pages_tags_and_codecs(tmp_path_factory, written, order, is_big, dtype):
    source = tmp_path_factory.mktemp("mixed") / "a.tif"
    with tifffile.TiffWriter(source, byteorder=order, bigtiff=is_big) as file:
        for values, keywords in written:
            file.write(np.moveaxis(values, 2, 0) if "planarconfig" in keywords else values, **keywords)
    target, report = through(source, dtype=dtype)
    assert not report.lost
    with tifffile.TiffFile(target) as file:
        for (values, keywords), page, (pixels, *_) in zip(written, file.pages, by_gdal(target), strict=True):
            np.testing.assert_allclose(np.moveaxis(pixels, 0, 2).squeeze(), blurred(values, dtype=dtype), rtol=1e-6)
            assert page.description == keywords["description"].strip()
            assert [page.tags[tag[0]].value for tag in keywords["extratags"]] == [
                tag[3] for tag in keywords["extratags"]
            ]
