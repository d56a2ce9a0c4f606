"""DICOM, FITS, MRC and HDF5."""

import gzip
import shutil

import h5py
import mrcfile
import numpy as np
import pydicom
import pytest
import SimpleITK
from astropy.io import fits
from pydicom.data import get_testdata_file

import gpudiffuse as gd
from gpudiffuse.cli import main
from tests.io.readers import GREY, blurred, by_itk, through
from tests.scenes import noisy, shapes

VOLUME = noisy(shapes((6, 20, 24))).astype(np.int16)
in_memory_and_streamed = pytest.mark.parametrize("memory", [None, "60K"])


def copy_of(path, folder):
    return folder / shutil.copyfile(path, folder / str(path).rpartition("/")[2])


def check_dicom(source):
    """GDCM must see the blurred pixels, and pydicom the old header with the marks of a derived image."""
    picture = gd.io.read(source)
    target, report = through(source)
    slope, intercept = picture.scaling
    before, after = (pydicom.dcmread(path) for path in (source, target))
    clean = blurred(picture.data, **picture.arguments, sigma=5 / slope)
    for path, stored in ((source, picture.data), (target, clean)):
        seen = by_itk(path).reshape(stored.shape).astype(float)
        if before.PhotometricInterpretation == "MONOCHROME1":
            seen = 2**before.BitsStored - 1 - seen
        if before.PhotometricInterpretation == "PALETTE COLOR" and path == source:
            seen //= 256 if seen.max() > 255 else 1
        is_lossy = path == source and before.file_meta.TransferSyntaxUID.name.startswith("JPEG Baseline")
        assert np.abs(seen - (stored * slope + intercept)).mean() <= 3 * is_lossy
    assert after.ImageType[0] == "DERIVED"
    assert before.SOPInstanceUID != after.SOPInstanceUID == after.file_meta.MediaStorageSOPInstanceUID
    assert before.SeriesInstanceUID != after.SeriesInstanceUID
    assert after.SourceImageSequence[-1].ReferencedSOPInstanceUID == before.SOPInstanceUID
    assert all(
        after[each.tag] == each for each in before if each.tag.group in (0x10, 0x18, 0x6000) and each.tag.element
    )
    assert report.lost in ("", "the kind of compression", "the palette")


def test_every_sample_dicom(data, tmp_path):
    paths = sorted((data / "more_formats/dicom").glob("*.dcm"))
    assert len(paths) == 9
    for path in paths:
        check_dicom(copy_of(path, tmp_path))


@pytest.mark.parametrize(
    "name",
    [
        *("CT_small.dcm", "MR_small_implicit.dcm", "MR_small_bigendian.dcm", "MR_small_RLE.dcm"),
        *("MR_small_jp2klossless.dcm", "MR_small_jpeg_ls_lossless.dcm", "SC_rgb_jpeg_dcmtk.dcm"),
        *("SC_rgb_rle_2frame.dcm", "SC_ybr_full_422_uncompressed.dcm", "image_dfl.dcm", "ExplVR_BigEnd.dcm"),
    ],
)
def test_dicom_in_each_coding(tmp_path, name):
    check_dicom(copy_of(get_testdata_file(name, download=False), tmp_path))


def write_series(folder, volume, slopes):
    """Slices whose names and numbers are not in their geometric order."""
    folder.mkdir()
    names = [f"{7 * index % len(volume)}.dcm" for index in range(len(volume))]
    for index, (name, plane, slope) in enumerate(zip(names, volume, slopes, strict=True)):
        dataset = pydicom.dcmread(get_testdata_file("CT_small.dcm", download=False))
        dataset.set_pixel_data(plane // slope, "MONOCHROME2", 16)
        dataset.update(
            {"RescaleSlope": slope, "RescaleIntercept": 0, "PixelSpacing": [1, 1], "PixelPaddingValue": -2000}
        )
        dataset.update({"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "ImagePositionPatient": [-2 * index, 0, 0]})
        dataset.save_as(folder / name)
    return names


@pytest.mark.parametrize("slopes", [[1] * 9, [1, 2, 4] * 3], ids=["alike", "rescaled apart"])
def test_a_dicom_series_is_one_volume(tmp_path, slopes):
    volume = noisy(shapes((9, 20, 24))).astype(np.int16) * 4
    names = write_series(tmp_path / "in", volume, slopes)
    flags = ["--method", "heat", "--sigma", "5", "--option", "time=0.5"]
    command = ["denoise", str(tmp_path / "in"), "-o", str(tmp_path / "out"), *flags]
    assert main(command) == 0
    (tmp_path / "out" / names[3]).unlink()
    assert main(command) == 0  # the slice that is made later belongs to the same series

    ordered = SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "out"))
    assert ordered == tuple(str(tmp_path / "out" / name) for name in names)
    result = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(ordered))
    np.testing.assert_allclose(result, blurred(volume, spacing=(2, 1, 1)), atol=max(slopes) - 1)
    assert np.array_equal(gd.io.read(tmp_path / "in").data, volume)


def test_the_sample_series_keeps_its_padding(data, tmp_path, capsys):
    folder = data / "more_formats/dicom/ct_series"
    assert main(["denoise", str(folder), "-o", str(tmp_path / "head.nii"), "--method", "heat", "--sigma", "5"]) == 0
    assert "the DICOM header" in capsys.readouterr().err
    before = np.concatenate([by_itk(path) for path in sorted(folder.iterdir())])
    assert np.array_equal(by_itk(tmp_path / "head.nii") == -1500, before == -1500)


def test_what_dicom_cannot_take_is_refused_or_left(tmp_path):
    with pytest.raises(gd.io.FileError, match="DICOM cannot hold float32"):
        through(copy_of(get_testdata_file("CT_small.dcm", download=False), tmp_path), dtype="float32")
    with pytest.raises(gd.io.FileError, match="without an image"):
        through(copy_of(get_testdata_file("rtplan.dcm", download=False), tmp_path))
    source = copy_of(get_testdata_file("rtdose.dcm", download=False), tmp_path)
    assert through(source)[0].read_bytes() == source.read_bytes()


@in_memory_and_streamed
@pytest.mark.parametrize("dtype", [None, "float32"])
def test_every_unit_of_a_fits_file(tmp_path, memory, dtype):
    counts = GREY.astype(np.uint16) * 250
    holes = np.where(np.indices(VOLUME.shape)[1] < 4, -999, VOLUME).astype(np.int16)
    scaled = fits.ImageHDU(holes, name="CUBE")
    scaled.header.update(BSCALE=0.5, BZERO=100, BLANK=-999)
    units = [
        fits.PrimaryHDU(counts, fits.Header({"CTYPE1": "RA---TAN", "CRVAL1": 202.5, "CDELT1": -0.001})),
        fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2, 3])]),
        scaled,
        fits.ImageHDU(GREY, name="DQ"),
    ]
    fits.HDUList(units).writeto(source := tmp_path / "a.fits", checksum=True)
    target, report = through(source, memory=memory, dtype=dtype)
    assert (report.lost, report.notes) == ("", ("not denoised, being the extension DQ",))
    with fits.open(source) as before, fits.open(target, checksum=True) as after:  # a wrong checksum warns
        np.testing.assert_allclose(after[0].data, blurred(counts, dtype=dtype), atol=1)
        np.testing.assert_allclose(after[2].data, blurred(before[2].data, batch_axis=0), atol=0.5)
        assert (after[1].data.tolist(), after[3].data.tolist()) == (before[1].data.tolist(), GREY.tolist())
        assert (after[0].header["CRVAL1"], "gpudiffuse" in after[0].header["HISTORY"][0]) == (202.5, True)


@in_memory_and_streamed
@pytest.mark.parametrize("dtype", ["int16", "uint16", "float32"])
def test_compressed_fits(tmp_path, memory, dtype):
    header = fits.Header({"OBJECT": "M51"})
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(GREY.astype(dtype), header)]).writeto(
        source := tmp_path / "a.fits"
    )
    target, report = through(source, memory=memory)
    with fits.open(target) as after:
        assert (type(after[1]), after[1].header["OBJECT"], after[1].data.dtype.name) == (
            fits.CompImageHDU,
            "M51",
            dtype,
        )
        np.testing.assert_allclose(after[1].data, blurred(fits.getdata(source)), atol=1e-3 if memory is None else 1)
    assert report.lost == ("the kind of compression" if dtype == "float32" else "")


def test_zipped_fits_and_a_new_one(tmp_path):
    gd.io.write(source := tmp_path / "a.fits.gz", GREY.astype(np.uint16))
    target, _ = through(source)
    assert gzip.decompress(target.read_bytes()).startswith(b"SIMPLE")
    assert np.array_equal(fits.getdata(target), blurred(GREY.astype(np.uint16)))
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.fits.gz", "a.fits.gz", "out"]


@pytest.mark.parametrize("kept", [0.2, 0.49, 0.52, 0.8])
def test_a_cut_fits_file_is_refused(tmp_path, kept):
    fits.HDUList([fits.PrimaryHDU(VOLUME), fits.ImageHDU(VOLUME)]).writeto(path := tmp_path / "a.fits")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(gd.io.FileError, match="truncated"):
        gd.io.read(path)


@in_memory_and_streamed
@pytest.mark.parametrize(("is_volume", "dtype"), [(True, None), (False, "float32")])
def test_mrc(tmp_path, memory, is_volume, dtype):
    with mrcfile.new(source := tmp_path / "a.mrc", VOLUME) as file:
        if not is_volume:
            file.set_image_stack()
        file.voxel_size = (1, 1, 3)
        file.header.origin = (4, 5, 6)
        file.header.exttyp = b"SERI"
        file.set_extended_header(np.arange(24, dtype=np.uint8))
    target, report = through(source, memory=memory, dtype=dtype)
    axes = {"spacing": (3, 1, 1)} if is_volume else {"batch_axis": 0}
    np.testing.assert_allclose(by_itk(target), blurred(VOLUME, dtype=dtype, **axes), atol=1)
    assert mrcfile.validate(target)  # with its statistics
    with mrcfile.open(target) as file:
        assert (file.header.origin.item(), file.extended_header.tobytes()) == ((4, 5, 6), bytes(range(24)))
        assert ("gpudiffuse" in file.get_labels()[-1], report.lost) == (True, "")


def test_a_new_mrc_has_its_voxel_size_in_angstroms(tmp_path):
    gd.io.write(tmp_path / "a.mrc", VOLUME, like=gd.io.Picture(VOLUME, "ZYX", {"Z": 3, "Y": 2, "X": 1}, "nm"))
    with mrcfile.open(tmp_path / "a.mrc") as file:
        assert (file.voxel_size.item(), file.data.tolist()) == (pytest.approx((10, 20, 30)), VOLUME.tolist())


@in_memory_and_streamed
@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize("layout", [{}, {"chunks": (2, 10, 12), "compression": "gzip"}], ids=["plain", "chunked"])
def test_hdf5(tmp_path, memory, dtype, layout):
    with h5py.File(source := tmp_path / "a.h5", "w") as file:
        frames = file.create_dataset("entry/detector/frames", data=VOLUME, **layout)
        frames.attrs["units"] = "counts"
        file["time"] = np.arange(6.0)
        file["time"].make_scale()
        frames.dims[0].attach_scale(file["time"])
        file["entry/data"] = frames
        file["soft"] = h5py.SoftLink("/entry/data")
    target, report = through(source, memory=memory, dtype=dtype)
    with h5py.File(target) as file:
        frames = file["entry/detector/frames"]
        np.testing.assert_allclose(frames, blurred(VOLUME, batch_axis=0, dtype=dtype), atol=1)
        assert frames == file["entry/data"] == file["soft"]
        assert (frames.attrs["units"], frames.compression, report.lost) == ("counts", layout.get("compression"), "")
        assert (frames.dtype, frames.dims[0][0].name) == (dtype or "int16", "/time")


def test_hdf5_with_several_images_needs_a_choice(tmp_path):
    with h5py.File(source := tmp_path / "a.h5", "w") as file:
        file["entry/data/first"] = file["entry/data/second"] = GREY
    with pytest.raises(gd.io.FileError, match="first and /entry/data/second; name one with --dataset"):
        through(source)
    with pytest.raises(gd.io.FileError, match="no dataset named 'third'"):
        through(source, dataset="third")
    with h5py.File(through(source, dataset="entry/data/second")[0]) as file:
        np.testing.assert_equal([each[...] for each in file["entry/data"].values()], [GREY, blurred(GREY)])
    with h5py.File(source, "r+") as file:
        file.attrs["default"], file["entry"].attrs["default"], file["entry/data"].attrs["signal"] = (
            "entry",
            "data",
            "first",
        )
    with h5py.File(through(source)[0]) as file:
        np.testing.assert_equal([each[...] for each in file["entry/data"].values()], [blurred(GREY), GREY])


@pytest.mark.parametrize("name", ["linked", "virtual"])
def test_values_in_another_file_are_never_written_to(tmp_path, name):
    with h5py.File(other := tmp_path / "other.h5", "w") as file:
        file["image"] = GREY
    with h5py.File(source := tmp_path / "a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(other, "image")
        layout = h5py.VirtualLayout(GREY.shape, GREY.dtype)
        layout[...] = h5py.VirtualSource(other, "image", GREY.shape)
        file.create_virtual_dataset("virtual", layout)
    before = other.read_bytes()
    with pytest.raises(gd.io.FileError, match="lie in other files"):
        through(source, dataset=name)
    assert other.read_bytes() == before


def test_every_sample_fits_mrc_and_hdf5(data, tmp_path):
    def physical(path):
        if path.suffix == ".fits":
            return fits.getdata(path)
        if path.suffix == ".map":
            return by_itk(copy_of(path, tmp_path).rename(tmp_path / "map.mrc"))
        with h5py.File(path) as file:
            return file[datasets[path.suffix]][...]

    datasets = {".hdf5": "entry/data/data", ".nx5": "Histogram1/data/data"}
    (tmp_path / "in").mkdir()
    paths = [path for kind in ("fits", "mrc", "hdf5") for path in sorted((data / "more_formats" / kind).iterdir())]
    assert len(paths) == 6
    for path in paths:
        target, report = through(copy_of(path, tmp_path / "in"), dataset=datasets.get(path.suffix))
        assert not report.lost
        np.testing.assert_allclose(physical(target), blurred(physical(path)), atol=0.05, err_msg=path.name)
