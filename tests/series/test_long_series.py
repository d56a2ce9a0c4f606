"""A series in chunks or tiles, or from a file, gives what it gives whole."""

import tracemalloc

import dask.array as da
import nibabel
import numpy as np
import pytest
import skimage.data
import tifffile
from scipy import ndimage

import gpudiffuse as gd
from gpudiffuse.cli import main
from gpudiffuse.io import disk
from tests.scenes import blobs, gain, noisy, streamed

SIGMA = 20


def drifting(frames, rows, columns):
    scene = np.tile(skimage.data.camera()[100:].astype(np.float32), 2)
    return noisy(np.stack([scene[time // 3 :, time // 2 :][:rows, :columns] for time in range(frames)]), SIGMA)


def assert_close(result, expected):
    np.testing.assert_allclose(result, expected, rtol=0, atol=0.05 * SIGMA)


@pytest.mark.parametrize("method", ["auto", "end-ccad"])
@pytest.mark.slow
def test_no_seam_in_time(tmp_path, method):
    series = drifting(90, 40, 48)
    series[30:40, 10:20, 10:20] = np.nan
    expected = gd.denoise(series, method, time_axis=0)
    lazy = gd.denoise(da.from_array(series, (7, -1, -1)), method, time_axis=0)
    assert lazy.chunksize[0] == 7
    assert_close(lazy.compute(), expected)
    for memory in ("100K", "9M"):  # too little for the frames that must be held, and enough
        assert_close(streamed(tmp_path, series, memory, method, axes="TYX", time_axis=0), expected)


@pytest.mark.parametrize(("method", "shape"), [("auto", (6, 64, 700)), ("perona-malik", (50, 24, 520))])
@pytest.mark.slow
def test_no_seam_in_space(tmp_path, method, shape):
    series = drifting(*shape)
    expected = gd.denoise(series, method, time_axis=0)
    assert_close(gd.denoise(da.from_array(series, (5, -1, 130)), method, time_axis=0).compute(), expected)
    assert_close(streamed(tmp_path, series, "4M", method, axes="TYX", time_axis=0), expected)


def test_series_of_volumes_in_a_batch(tmp_path):
    series = noisy(np.broadcast_to(150 * blobs((40, 12, 14), seed=0, width=2), (2, 3, 40, 12, 14)), SIGMA)
    keywords = {"batch_axis": 0, "time_axis": 1, "spacing": (2, 1, 1)}
    expected = gd.denoise(series, **keywords)
    assert_close(gd.denoise(da.from_array(series, (2, 1, 10, -1, -1)), **keywords).compute(), expected)
    assert_close(streamed(tmp_path, series, "100K", axes="QTZYX", spacing=(2, 1, 1)), expected)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_length(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "PIECE_BYTES", 1 << 16)

    def peak(frames):
        np.save(tmp_path / "in.npy", drifting(frames, 24, 24))
        tracemalloc.start()
        gd.io.denoise_file(
            tmp_path / "in.npy", tmp_path / "out.npy", axes="TYX", sigma=SIGMA, memory="3M", overwrite=True
        )
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    short = peak(130)
    assert peak(500) < 1.2 * short


def test_the_command_takes_t_as_time_unless_told_otherwise(tmp_path):
    series = drifting(6, 40, 48)
    tifffile.imwrite(tmp_path / "in.tif", series, imagej=True, metadata={"axes": "TYX"})

    def run(*flags):
        assert main(["denoise", str(tmp_path / "in.tif"), "-o", str(tmp_path / "out.tif"), "--overwrite", *flags]) == 0
        return tifffile.imread(tmp_path / "out.tif")

    np.testing.assert_array_equal(run(), gd.denoise(series, time_axis=0))
    np.testing.assert_array_equal(run("--axes", "QYX"), gd.denoise(series, batch_axis=0))
    np.testing.assert_array_equal(run("--method", "tv"), gd.denoise(series, "tv", batch_axis=0))
    np.testing.assert_array_equal(run("--method", "tv", "--time-axis", "0"), gd.denoise(series, "tv", time_axis=0))
    with pytest.raises(ValueError, match="time_axis 1 is no series of the axes TYX"):
        gd.io.denoise_file(tmp_path / "in.tif", tmp_path / "other.tif", time_axis=1)


def test_numbered_files_are_a_series(tmp_path):
    series = drifting(5, 40, 48)
    (tmp_path / "in").mkdir()
    for time, frame in enumerate(series):
        tifffile.imwrite(tmp_path / "in" / f"frame{time}.tif", frame)
    assert main(["denoise", str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--stack", "T"]) == 0
    result = np.stack([tifffile.imread(tmp_path / "out" / f"frame{time}.tif") for time in range(5)])
    np.testing.assert_array_equal(result, gd.denoise(series, time_axis=0))


def diffusion_phantom(rng):
    shape = (20, 20, 14)
    fibres = ndimage.gaussian_filter(rng.normal(size=(3, *shape)), (0, 2.5, 2.5, 2.5))
    directions = rng.normal(size=(12, 3))
    cosines = np.einsum("ixyz,ni->xyzn", fibres / np.linalg.norm(fibres, axis=0), directions)
    return (150 + 100 * blobs(shape, 0, width=2))[..., None] * np.exp(-0.3 - 0.6 * cosines**2)


def unrelated_volumes(rng):
    return np.stack([150 * blobs((20, 20, 14), seed, width=2) for seed in range(8)], axis=-1)


@pytest.mark.parametrize(("make", "as_channels"), [(diffusion_phantom, True), (unrelated_volumes, False)])
def test_a_4d_nifti_goes_the_better_way(tmp_path, rng, make, as_channels):
    truth = make(rng)
    scan = noisy(truth, SIGMA).astype(np.float32)
    nibabel.save(nibabel.Nifti1Image(scan, np.eye(4)), tmp_path / "in.nii")
    report = gd.io.denoise_file(tmp_path / "in.nii", tmp_path / "out.nii")
    result = np.asarray(nibabel.load(tmp_path / "out.nii").dataobj)
    assert ("as channels" in str(report.explanation)) == as_channels
    for way in ("batch_axis", "channel_axis"):
        assert gain(truth, gd.denoise(scan, spacing=1, **{way: 3}), result) > -0.05
    np.testing.assert_allclose(result.mean(axis=(0, 1, 2)), scan.mean(axis=(0, 1, 2)), atol=0.01 * SIGMA)
