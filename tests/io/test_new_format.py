"""A new file format is one class and one row. With no other edit the library and the command take it."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import gpudiffuse as gd
from gpudiffuse.cli import main
from gpudiffuse.io.export import as_plane, exported
from gpudiffuse.io.format import Format, Handler, Opened
from gpudiffuse.io.formats import FORMATS
from tests.scenes import load, noisy, photograph


class Pgm(Handler):
    """Binary 8-bit PGM, with its header on three lines."""

    def open(self, path, options):
        *header, pixels = path.read_bytes().split(b"\n", 3)
        width, height = map(int, header[1].split())
        options.check((height, width), height * width, streams=False)
        picture = gd.io.Picture(np.frombuffer(pixels, np.uint8).reshape(height, width), "YX")
        return Opened([picture], lambda target, arrays: self.write_new(target, gd.io.Picture(arrays[0], "YX")))

    def write_new(self, target, picture):
        values = as_plane(exported(picture, "*ZYXC"), "PGM", dtypes=["uint8"], channel_counts=[1])
        target.write_bytes(b"P5\n%d %d\n255\n" % (values.shape[1], values.shape[0]) + values.tobytes())


ROW = Format("pgm", "PGM", suffixes=(".pgm",), handler=Pgm, signatures=(b"P5\n",))
IMAGE = noisy(photograph()).clip(0, 255).astype(np.uint8)


@pytest.fixture(autouse=True)
def _registered(monkeypatch, tmp_path):
    monkeypatch.setitem(FORMATS, ROW.name, ROW)
    monkeypatch.chdir(tmp_path)


def test_it_is_read_by_its_content_and_written_by_its_suffix():
    Image.fromarray(IMAGE).save("no-suffix", "PPM")
    picture = gd.io.read("no-suffix")
    assert np.array_equal(picture.data, IMAGE)
    gd.io.write("inverse.pgm", 255 - picture.data, like=picture)
    assert np.array_equal(load("inverse.pgm"), 255 - IMAGE)


def test_the_command_finds_it_in_folders_and_converts_to_it():
    Path("in").mkdir()
    Image.fromarray(IMAGE).save("in/a.pgm")
    Image.fromarray(IMAGE).save("in/b.png")
    assert main(["denoise", "in", "-o", "out", "--format", "pgm", "--device", "cpu"]) == 0
    assert sorted(path.name for path in Path("out").iterdir()) == ["a.pgm", "b.pgm"]
    for name in ("out/a.pgm", "out/b.pgm"):
        assert np.array_equal(load(name), gd.denoise(IMAGE))


def test_its_errors_name_the_file_and_leave_no_output():
    Path("cut.pgm").write_bytes(b"P5\n40 30\n255\n" + bytes(100))
    with pytest.raises(gd.io.FileError, match=r"cannot read cut\.pgm: it is corrupt"):
        gd.io.denoise_file("cut.pgm", "out.pgm")
    with pytest.raises(gd.io.FileError, match=r"cannot write out\.pgm: PGM holds uint8, not float32"):
        gd.io.write("out.pgm", IMAGE.astype(np.float32))
    assert [path.name for path in Path().iterdir()] == ["cut.pgm"]


def test_a_format_whose_library_is_missing_names_its_extra(monkeypatch):
    monkeypatch.setitem(FORMATS, "far", Format("far", "FAR", (".far",), "no_such_package:Far", extra="far"))
    with pytest.raises(gd.io.FileError, match="package no_such_package; install gpudiffuse with the extra far"):
        gd.io.write("image.far", IMAGE)
