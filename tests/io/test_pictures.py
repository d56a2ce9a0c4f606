"""Everyday formats, their sidecars, and what is said when a part cannot be kept."""

import io

import imagecodecs
import nibabel
import numpy as np
import pytest
import rasterio
import zarr
from PIL import Image, ImageCms, PngImagePlugin

import gpudiffuse as gd
from gpudiffuse.io.formats import png
from tests.io.readers import GREY, RGB, blurred, by_pypng, through
from tests.scenes import load, noisy, rms, shapes

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b"<x:xmpmeta>about it</x:xmpmeta>"


def camera_exif():
    exif = Image.Exif()
    exif[271] = "Maker"
    exif[34665] = {36867: "2020:01:02 03:04:05", 33434: 0.125, 37500: b"the maker's own"}
    exif[34853] = {1: "N"}
    return exif.tobytes()


@pytest.mark.parametrize("name", ["pillow_sugarshack.mpo", "libultrahdr_apple_gainmap_new.jpg"])
def test_a_jpegs_second_image_is_kept(data, tmp_path, name):
    source = tmp_path / name
    source.write_bytes((data / "failing_files" / name).read_bytes())
    target, report = through(source)
    assert (report.lost, len(report.notes)) == ("", 1)
    with Image.open(source) as before, Image.open(target) as after:
        assert rms(np.asarray(after, float) - blurred(np.asarray(before))) < 2
        assert after.info["exif"] == before.info["exif"]
    with Image.open(source) as before, Image.open(target) as after:
        for image in (before, after):
            image.seek(1)
        assert np.array_equal(before, after)


def test_a_motion_photo_keeps_its_video_and_every_segment(tmp_path):
    video = b"\0\0\0\x18ftypmp42" + bytes(range(256)) * 3
    private = b"\xff\xe5\x00\x09private"
    Image.fromarray(RGB).save(
        content := io.BytesIO(), "JPEG", xmp=XMP, comment="hello", extra=private, progressive=True
    )
    (source := tmp_path / "moving.jpg").write_bytes(content.getvalue() + video)
    target, _ = through(source)
    assert target.read_bytes().endswith(b"\xff\xd9" + video)
    with Image.open(source) as before, Image.open(target) as after:
        assert after.applist == before.applist
        assert rms(np.asarray(after, float) - blurred(np.asarray(before))) < 3
    assert "video" in through(source, "moving.png")[1].lost


@pytest.mark.parametrize("saved", [{"mode": "CMYK"}, {"mode": "RGB", "keep_rgb": True}, {"mode": "L"}], ids=str)
def test_a_jpeg_keeps_its_colours_however_they_were_coded(tmp_path, saved):
    Image.fromarray(RGB).convert(saved["mode"]).save(source := tmp_path / "a.jpg", **saved)
    assert rms(load(through(source)[0]) - blurred(load(source), dtype="float32")) < 3


@pytest.mark.parametrize(
    "names", [("a.jpg", "b.tif"), ("a.tif", "b.jpg"), ("a.jpg", "b.webp"), ("a.webp", "b.png")], ids=str
)
def test_exif_goes_from_one_format_to_another(tmp_path, names):
    Image.fromarray(RGB).save(tmp_path / names[0], exif=camera_exif())
    target, report = through(tmp_path / names[0], names[1])
    with Image.open(target) as image:
        exif = image.getexif()
        assert (exif[271], exif.get_ifd(34665)[33434], exif.get_ifd(34853)[1]) == ("Maker", 0.125, "N")
        assert (37500 in exif.get_ifd(34665)) != ("the maker's note" in report.lost)


def test_a_png_keeps_the_order_of_its_chunks_and_what_follows_them(tmp_path):
    info = PngImagePlugin.PngInfo()
    info.add_text("before", "the pixels")
    info.add(b"abCd", b"after them", after_idat=True)
    Image.fromarray(GREY).save(source := tmp_path / "a.png", pnginfo=info)
    source.write_bytes(source.read_bytes() + b"an appendix")
    target, report = through(source)
    content = target.read_bytes()
    assert (by_pypng(target)[3], report.lost) == (by_pypng(source)[3], "")
    assert content.index(b"before") < content.index(b"IDAT") < content.index(b"abCd") < content.index(b"an appendix")
    assert through(source, "a.npy")[1].lost == "text, chunk abCd and the data after the image"


def test_a_writer_that_drops_a_part_is_found_out(tmp_path, monkeypatch):
    Image.fromarray(GREY).save(source := tmp_path / "a.png", icc_profile=PROFILE)
    encode = png._encoded
    monkeypatch.setattr(png, "_encoded", lambda values, extras: encode(values, extras[1:]))
    assert through(source)[1].lost == "chunk iCCP"
    monkeypatch.setattr(png, "_encoded", lambda values, extras: encode(values[1:], extras))
    with pytest.raises(gd.io.FileError, match="would not have the structure of the input"):
        through(source, "b.png")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["a.png"]


@pytest.mark.parametrize("mode", ["RGB", "L", "P"])
def test_bmp(tmp_path, mode):
    Image.fromarray(RGB).convert(mode).save(source := tmp_path / "a.bmp", dpi=(300, 300))
    target, report = through(source)
    with Image.open(source) as before, rasterio.open(target) as after:
        expected = blurred(np.asarray(before.convert("RGB" if mode == "P" else mode)))
        assert np.array_equal(np.moveaxis(after.read(), 0, 2).squeeze(), expected)
    assert (gd.io.read(target).dpi, bool(report.lost)) == (pytest.approx((300, 300), abs=0.1), mode == "P")


@pytest.mark.parametrize("lossless", [True, False])
def test_webp(tmp_path, lossless):
    glass = np.dstack([RGB, GREY * (GREY > 50)])
    metadata = {"xmp": XMP, "icc_profile": PROFILE}
    Image.fromarray(glass).save(source := tmp_path / "a.webp", lossless=lossless, exact=True, **metadata)
    target, report = through(source)
    with Image.open(target) as image:
        assert np.array_equal(image, np.dstack([blurred(load(source)[..., :3]), glass[..., 3]]))
        assert image.info.items() >= metadata.items()
    assert bool(report.lost) != lossless


def test_an_animated_webp_is_refused(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.webp", save_all=True, append_images=[Image.fromarray(RGB[::-1])])
    with pytest.raises(gd.io.FileError, match="animated"):
        through(tmp_path / "a.webp")


@pytest.mark.parametrize("name", ["a.jp2", "a.j2k"])
@pytest.mark.parametrize("values", [RGB, GREY.astype(np.uint16) * 200], ids=["colour", "deep"])
def test_jpeg_2000(tmp_path, name, values):
    Image.fromarray(values).save(source := tmp_path / name, comment="about it")
    target, report = through(source)
    with Image.open(target) as image:
        assert (image.info["comment"], report.lost) == (b"about it", "")
        assert np.array_equal(image, blurred(values))


def test_jpeg_2000_keeps_its_depth_and_its_boxes(tmp_path):
    values = GREY.astype(np.uint16) * 16
    box = b"\0\0\0\x0cxml <a/>"
    (source := tmp_path / "a.jp2").write_bytes(imagecodecs.jpeg2k_encode(values, bitspersample=12) + box)
    target, _ = through(source)
    with rasterio.open(target) as file:
        assert (file.tags(1, ns="IMAGE_STRUCTURE")["NBITS"], box in target.read_bytes()) == ("12", True)
        assert np.array_equal(file.read(1), blurred(values))


@pytest.mark.parametrize("name", ["map.png", "other.tif"])
def test_sidecars_come_along_under_the_new_name(tmp_path, name):
    Image.fromarray(GREY).save(source := tmp_path / "map.png")
    (tmp_path / "map.pgw").write_text("10\n0\n0\n-10\n500005\n3999995\n")
    (tmp_path / "map.prj").write_text("a projection")
    nodata = int(GREY[0, 0])
    band = f'<PAMRasterBand band="1"><NoDataValue>{nodata}</NoDataValue></PAMRasterBand>'
    (tmp_path / "map.png.aux.xml").write_text(f"<PAMDataset><SRS>EPSG:32633</SRS>{band}</PAMDataset>")
    (tmp_path / "map.png.ovr").write_bytes(b"old overviews")
    target, report = through(source, name)
    with rasterio.open(target) as file:
        assert (file.crs, file.transform) == ("EPSG:32633", rasterio.Affine(10, 0, 5e5, 0, -10, 4e6))
        assert np.array_equal(file.read(1) == nodata, nodata == GREY)
    assert (target.with_suffix(".prj").read_text(), report.lost) == ("a projection", "the overviews in map.png.ovr")


def test_another_files_sidecar_is_never_replaced(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    (tmp_path / "a.prj").write_text("ours")
    (tmp_path / "b.prj").write_text("theirs")
    with pytest.raises(gd.io.FileError, match=r"b\.prj exists and differs"):
        gd.io.denoise_file(tmp_path / "a.png", tmp_path / "b.png", overwrite=True)
    assert ((tmp_path / "b.prj").read_text(), (tmp_path / "b.png").exists()) == ("theirs", False)


@pytest.fixture
def scaled_nifti(tmp_path):
    values = noisy(shapes((12, 14, 9))).astype(np.int16)
    values[:3] = -20
    image = nibabel.Nifti1Image(values, np.array([[0, 2, 0, 5], [-2, 0, 0, 6], [0, 0, 2, 7], [0, 0, 0, 1.0]]))
    image.header.set_slope_inter(0.5, 10)
    image.to_filename(tmp_path / "head.nii")
    return tmp_path / "head.nii"


def test_nifti_as_floats_keeps_its_affine(scaled_nifti, tmp_path):
    picture = gd.io.read(scaled_nifti)
    gd.io.write(tmp_path / "floats.nii.gz", picture.data + np.float32(0.25), like=picture)
    before, after = nibabel.load(scaled_nifti), nibabel.load(tmp_path / "floats.nii.gz")
    assert (after.get_data_dtype(), after.affine.tolist()) == (np.float32, before.affine.tolist())
    assert np.array_equal(after.get_fdata(), before.get_fdata() + 0.125)


def test_sigma_and_nodata_are_physical_values(scaled_nifti):
    target, report = through(scaled_nifti, nodata=0, dtype="float32")
    physical = nibabel.load(scaled_nifti).get_fdata()
    np.testing.assert_allclose(nibabel.load(target).get_fdata(), blurred(physical, mask=physical != 0), atol=1e-3)
    assert "physical units" in report.understood


def test_label_images_are_left_as_they_are(tmp_path):
    labels = (shapes((9, 12, 14)) // 40).astype(np.uint8)
    image = nibabel.Nifti1Image(labels, np.eye(4))
    image.header.set_intent("label")
    image.to_filename(tmp_path / "a.nii")
    attributes = {"multiscales": [{"axes": list("zyx"), "datasets": [{"path": "0"}]}], "image-label": {}}
    zarr.create_group(tmp_path / "a.zarr", attributes={"ome": attributes}).create_array("0", data=labels)
    for name in ("a.nii", "a.zarr", "a.zarr/0"):
        target = tmp_path / "out" / name.replace("/", "-")
        report = gd.io.denoise_file(tmp_path / name, target, sigma=5)
        assert np.array_equal(gd.io.read(target).data, labels)
        assert "labels" in report.notes[0]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("fill", "dtype"), [(-9999, None), (-9999, "float32"), (0, None)])
def test_a_zarr_of_times_on_a_map(tmp_path, version, fill, dtype):
    values = noisy(shapes((6, 20, 24))).astype(np.int16)
    values[:, :5] = fill
    names = ["time", "latitude", "longitude"]
    named = {"dimension_names": names} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": names}}
    group = zarr.create_group(source := tmp_path / "a.zarr", zarr_format=version)
    group.create_array("rain", data=values, fill_value=fill, chunks=(2, 10, 12), **named)
    group.create_array("time", data=np.arange(6))
    target, report = through(source, dtype=dtype)
    result = zarr.open_group(target, mode="r")
    assert np.array_equal(result["rain"][...], blurred(values, batch_axis=0, mask=values != (fill or -1), dtype=dtype))
    assert (result["rain"].chunks, result["time"][...].tolist(), report.lost) == ((2, 10, 12), [0, 1, 2, 3, 4, 5], "")
