"""A damaged file is refused with one clear error and no output, or else it comes back readable."""

import functools
import io
import struct
import tempfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import gpudiffuse as gd
from gpudiffuse.io import exif
from tests.io.readers import BLUR, RGB

SMALL = RGB[:24, :30]
# Where to change a byte, counted from the start, since that is where the headers are.
changes = st.lists(
    st.tuples(st.integers(0, 700), st.sampled_from([0, 1, 0x7F, 0xFF, 0x20, 0xD9])), min_size=1, max_size=4
)


def tags():
    block = Image.Exif()
    block[271], block[274], block[282], block[283] = "Maker", 6, 72.0, 72.0
    block[34665], block[34853] = {36867: "2020:01:02 03:04:05", 40965: {1: "R98"}}, {1: "N"}
    return block.tobytes()


@functools.cache
def sound(suffix):
    content = io.BytesIO()
    if suffix == ".mpo":
        Image.fromarray(SMALL).save(content, "MPO", exif=tags(), save_all=True, append_images=[Image.fromarray(SMALL)])
    elif suffix in (".png", ".webp", ".tif"):
        Image.fromarray(SMALL).save(content, Image.registered_extensions()[suffix], exif=tags(), dpi=(72, 72))
    else:
        with tempfile.TemporaryDirectory() as folder:
            gd.io.write(path := Path(folder, f"a{suffix}"), SMALL[..., 0])
            return path.read_bytes()
    return content.getvalue()


def changed(content, edits):
    content = bytearray(content)
    for place, value in edits:
        content[place % len(content)] = value
    return bytes(content)


def with_sound_checksums(content, like):
    """So that the damage reaches the code behind them."""
    content = bytearray(content)
    start = 8
    while start < len(like):
        end = start + 8 + int.from_bytes(like[start : start + 4], "big")
        struct.pack_into(">I", content, end, zlib.crc32(content[start + 4 : end]))
        start = end + 4
    return content


Image.init()


@pytest.mark.parametrize("suffix", [".png", ".mpo", ".tif", ".webp", ".jp2", ".bmp", ".fits", ".mrc", ".dcm", ".nii"])
@settings(max_examples=60, derandomize=True, deadline=None)
@given(edits=changes, converts=st.booleans())
def test_changed_bytes(tmp_path_factory, suffix, edits, converts):
    folder = tmp_path_factory.mktemp("damaged")
    content = changed(sound(suffix), edits)
    (source := folder / f"a{suffix}").write_bytes(
        with_sound_checksums(content, sound(suffix)) if suffix == ".png" else content
    )
    target = folder / ("b.tif" if converts else f"b{suffix}")
    try:
        gd.io.denoise_file(source, target, **BLUR)
    except gd.io.FileError as error:
        refusal = str(error)
    else:
        assert gd.io.read(target).data.size == gd.io.read(source).data.size
        return
    assert source.name in refusal or target.name in refusal
    assert list(folder.iterdir()) == [source]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(changes, st.integers(0, 300))
def test_damaged_exif_never_stops_an_image(edits, length):
    block = changed(tags().removeprefix(exif.PREFIX), edits)[:length]
    upright = exif.upright(block)
    assert 1 <= exif.orientation(block) <= 8
    assert exif.orientation(upright) == 1
    assert exif.resolution(block) is None or min(exif.resolution(block)) > 0


def test_an_empty_array_that_claims_to_be_huge_is_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", shape=(10**5, 10**5), dtype="uint16", chunks=(1000, 1000))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("image", (10**5, 10**5), np.uint16, chunks=(1000, 1000))
    for name in ("a.zarr", "a.h5"):
        with pytest.raises(gd.io.FileError, match="over the limit"):
            gd.io.denoise_file(tmp_path / name, tmp_path / f"out-{name}")
    assert len(list(tmp_path.iterdir())) == 2
