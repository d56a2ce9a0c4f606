import io
import json
import os
import struct
import subprocess
import sys
import time
import zlib

import numpy as np
import pytest
import tifffile

import gpudiffuse as gd
from gpudiffuse.cli import main
from tests.scenes import load, noisy, photograph, python

IMAGE = noisy(photograph(40, 50)).clip(0, 255).astype(np.uint8)
COMMAND = "import sys; from gpudiffuse.cli import main; sys.exit(main())"
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(*names):
    for name in names:
        gd.io.write(name, IMAGE)


def tree(folder="."):
    return sorted(
        os.path.relpath(os.path.join(top, name), folder)
        for top, folders, names in os.walk(folder)
        for name in names or [""] * (not folders)
    )


def test_one_file(capsys):
    make("noisy.png")
    assert main(["denoise", "noisy.png", "-o", "clean.png", "--device", "cpu"]) == 0
    assert np.array_equal(load("clean.png"), gd.denoise(IMAGE))
    out, err = capsys.readouterr()
    assert "40x50 uint8, axes YX; gaussian noise" in out
    assert (err, tree()) == ("", ["clean.png", "noisy.png"])


def test_flags_reach_denoise():
    np.save("stack.npy", stack := np.stack([IMAGE, IMAGE[::-1]]))
    flags = [
        "--axes",
        "TYX",
        "--method",
        "ccad",
        "--sigma",
        "9",
        "--strength",
        "1.5",
        "--option",
        "q=.5",
        "--spacing",
        "1,2",
        "--nodata",
        "0",
    ]
    assert main(["denoise", "stack.npy", "-o", "out.npy", "--device", "cpu", *flags]) == 0
    expected = gd.denoise(stack, "ccad", sigma=9, strength=1.5, q=0.5, spacing=(1, 2), batch_axis=0, mask=stack != 0)
    assert np.array_equal(np.load("out.npy"), expected)


def test_folders_patterns_and_awkward_names(tmp_path):
    names = ["UPPER.PNG", "deep/café au lait.TIF", "odd [1].png"]
    make(*(f"in/{name}" for name in names))
    (tmp_path / "in" / "notes.txt").write_text("not an image")
    for _ in range(2):  # the second run must not take the first's outputs for inputs
        assert main(["denoise", "in", "-o", "in/out"]) == 0
        assert tree("in/out") == names
    assert main(["denoise", "in/d*/**/*.TIF", "in/odd [1].png", "-o", "other", "--format", "npy"]) == 0
    assert tree("other") == ["deep/café au lait.npy", "odd [1].npy"]


def test_inputs_never_collide(capsys):
    make("a/x.png", "b/x.png", "b/x.tif")
    assert main(["denoise", "a/x.png", "b/x.png", "-o", "out"]) == 0
    assert tree("out") == ["a/x.png", "b/x.png"]
    assert main(["denoise", "b", "-o", "clash", "--format", "tiff"]) == 2
    assert "would both be written" in capsys.readouterr().err
    assert not os.path.exists("clash")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.png -o a.png --overwrite", "would replace an input"),
        (". -o . --overwrite", "would replace an input"),
        ("a.png -o c.png --report b.png", "is an image"),
        ("a.png b.png -o c.png", "must be a folder"),
        ("a.png -o c.gif", "cannot write .gif"),
        ("*.gif -o out", "found no images"),
        ("a.png -o c.png --strength -1", "strength"),
        ("a.png -o c.png --memory lots", "memory must be"),
        ("a.png -o c.png --method ccad --option q=-1", "q must be"),
        ("a.png -o c.png --device cuda:99", "CUDA"),
    ],
)
def test_a_wrong_request_is_one_line_and_changes_nothing(capsys, arguments, message):
    make("a.png", "b.png")
    assert main(["denoise", *arguments.split()]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line
    assert tree() == ["a.png", "b.png"]
    assert np.array_equal(load("a.png"), IMAGE)


def test_bad_files_are_reported_and_the_rest_go_on(tmp_path, capsys):
    make("in/a.png", "in/b.png", "in/c.png", "out/c.png")
    (tmp_path / "in/a.png").write_bytes((tmp_path / "in/a.png").read_bytes()[:300])
    assert main(["denoise", "in", "missing.png", "-o", "out", "--report", "report.jsonl"]) == 1
    first, second = capsys.readouterr().err.splitlines()
    assert "a.png: it is truncated" in first
    assert "missing.png" in second
    rows = [json.loads(line) for line in (tmp_path / "report.jsonl").read_text().splitlines()]
    assert [row["status"] for row in rows] == ["failed", "ok", "skipped", "failed"]
    assert (rows[1]["method"], rows[1]["sigma"]) == ("learned", pytest.approx(gd.estimate_sigma(IMAGE)))
    assert tree("out") == ["b.png", "c.png"]
    assert np.array_equal(load("out/c.png"), IMAGE)
    assert main(["denoise", "in/c.png", "-o", "out/c.png", "--overwrite"]) == 0
    assert not np.array_equal(load("out/c.png"), IMAGE)


def test_the_progress_bar_is_for_terminals(monkeypatch):
    make("a.png")
    monkeypatch.setattr(sys, "stderr", terminal := type("Terminal", (io.StringIO,), {"isatty": lambda self: True})())
    assert main(["denoise", "a.png", "-o", "b.png"]) == 0
    assert "%|" in terminal.getvalue()


def test_preview():
    make("a.png")
    assert main(["denoise", "a.png", "-o", "out/b.png", "--preview"]) == 0
    panels = np.split(load("out/b.png.preview.png")[-40:, :, 0].astype(float), 3, axis=1)
    result = load("out/b.png").astype(float)
    for panel, shown in zip(panels, (IMAGE, result, IMAGE - result), strict=True):
        assert np.corrcoef(panel[:, 2:-2].ravel(), shown.ravel())[0, 1] > 0.97


def test_compare_methods_and_info(capsys):
    make("a.png")
    gd.io.write("b.tif", other := IMAGE // 2 * 2)
    assert main(["compare", "a.png", "b.tif", "--json"]) == 0
    scores = json.loads(capsys.readouterr().out)
    assert (scores["psnr"], scores["ssim"]) == pytest.approx(
        (gd.metrics.psnr(IMAGE, other), gd.metrics.ssim(IMAGE, other))
    )
    assert main(["methods"]) == main(["info"]) == main(["selftest"]) == 0
    out = capsys.readouterr().out
    assert all(word in out for word in (*gd.methods(), "compiled CPU engine", "CUDA"))


@on_linux
def test_a_rerun_after_kill_9_skips_what_is_done(tmp_path):
    make(*(f"in/{k}.png" for k in range(4)))
    hang = (
        "import os, time; sync = os.fsync\n"
        "def stall(fd):\n"
        "    if os.path.exists('out/1.png'): open('stalled', 'w').close(); time.sleep(200)\n"
        "os.fsync = stall\n"
    )
    with subprocess.Popen([sys.executable, "-c", hang + COMMAND, "denoise", "in", "-o", "out", "-q"]) as process:
        while not os.path.exists("stalled") and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert sorted(path.name for path in (tmp_path / "out").glob("*.png")) == ["0.png", "1.png"]
    assert len(tree("out")) == 3
    assert main(["denoise", "in", "-o", "out", "--report", "log"]) == 0
    assert [json.loads(line)["status"] for line in (tmp_path / "log").read_text().splitlines()] == ["skipped"] * 2 + [
        "ok"
    ] * 2
    assert tree("out") == tree("in")


@on_linux
@pytest.mark.parametrize("memory", ["1G", "100K"])
def test_a_full_disk_leaves_no_partial_output(memory):
    names = ["a.jpg", "a.nii", "a.npy", "a.png", "a.tif"]
    for name in names:
        gd.io.write(f"in/{name}", noisy(photograph(200, 200), 40).clip(0, 255).astype(np.uint8))
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000)); "
    done = python(limit + COMMAND, "denoise", "in", "-o", "out", "--method", "heat", "--memory", memory, check=False)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, len(names)), done.stderr
    assert os.listdir("out") == []


@on_linux
def test_lying_headers_are_refused_under_a_memory_cap(tmp_path):
    make("in/a.png", "in/b.jpg", "in/c.npy", "in/d.nii", "in/e.tif", "in/f.png")
    tifffile.imwrite("in/g.tif", IMAGE, compression="zlib", metadata=None)

    def patch(name, change):
        content = bytearray((tmp_path / "in" / name).read_bytes())
        change(content)
        (tmp_path / "in" / name).write_bytes(content)

    def png(content):
        struct.pack_into(">II", content, 16, 10**5, 10**5)
        struct.pack_into(">I", content, 29, zlib.crc32(content[12:29]))

    patch("a.png", png)
    patch("b.jpg", lambda content: struct.pack_into(">HH", content, content.index(b"\xff\xc0") + 5, 60000, 60000))
    patch("c.npy", lambda content: struct.pack_into("20s", content, content.index(b"(40"), b"(99999, 99999), }   "))
    patch("d.nii", lambda content: struct.pack_into("<4h", content, 40, 3, 30000, 30000, 30000))
    for name in ("e.tif", "g.tif"):
        with tifffile.TiffFile(tmp_path / "in" / name, mode="r+b") as file:
            for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages[0].tags[tag].overwrite(10**5)
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)); "
    done = python(cap + COMMAND, "denoise", "in", "-o", "out", "--max-pixels", 1000, "--device", "cpu", check=False)
    lines = done.stderr.splitlines()
    assert [("cannot hold" in line, "over the limit" in line) for line in lines] == [(True, False)] * 5 + [
        (False, True),
        (True, False),
    ], lines
    assert done.returncode == 1


@on_linux
@pytest.mark.parametrize(
    ("shape", "layout"),
    [
        ((6000, 6000), {}),
        ((6000, 6000), {"compression": "zlib"}),
        ((140, 500, 500), {"imagej": True, "metadata": {"axes": "ZYX"}}),
    ],
)
@pytest.mark.slow
def test_memory_is_bounded(rng, shape, layout):
    tifffile.imwrite("big.tif", np.resize(rng.integers(900, 1100, 999_983, np.uint16), shape), **layout)
    measured = (
        "import re, sys; from gpudiffuse.cli import main; import tifffile\n"
        "def peak(): return int(re.search(r'VmHWM:\\s+(\\d+)', open('/proc/self/status').read())[1]) / 1024\n"
        "before = peak(); assert main() == 0; print(peak() - before)"
    )
    done = python(
        measured, "denoise", "big.tif", "-o", "out.tif", "--method", "heat", "--memory", "64M", "--device", "cpu", "-q"
    )
    assert float(done.stdout) < 1.3 * 64
    assert tifffile.imread("out.tif")[::7].std() < 30
