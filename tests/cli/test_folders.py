"""The command on folders, stacks and pipes, and beside other commands."""

import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import tifffile
from distributed import LocalCluster

import gpudiffuse as gd
from gpudiffuse.cli import main
from tests.io.readers import GREY, blurred
from tests.scenes import load, noisy, python, shapes

COMMAND = "import sys; from gpudiffuse.cli import main; sys.exit(main())"
BLUR = ["--method", "heat", "--sigma", "5", "--option", "time=0.5", "--device", "cpu"]
VOLUME = noisy(shapes((11, 20, 24))).astype(np.uint16)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's locks and limits")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_slices(pattern="in/slice{}.png"):
    for index, plane in enumerate(VOLUME):
        gd.io.write(pattern.format(index), plane)


@pytest.mark.parametrize("memory", ["1G", "60K"])
def test_numbered_slices_are_one_volume_in_natural_order(memory):
    write_slices()
    assert main(["denoise", "in", "-o", "out", "--stack", "Z", "--spacing", "2,1,1", "--memory", memory, *BLUR]) == 0
    assert sorted(os.listdir("out")) == sorted(os.listdir("in"))
    result = [load(f"out/slice{index}.png") for index in range(len(VOLUME))]
    np.testing.assert_allclose(result, blurred(VOLUME, spacing=(2, 1, 1)), atol=int(memory != "1G"))


def test_a_stack_can_become_one_file_of_floats():
    write_slices()
    assert main(["denoise", "in", "-o", "all.tif", "--stack", "T", "--dtype", "float32", "--report", "log", *BLUR]) == 0
    assert np.array_equal(tifffile.imread("all.tif"), blurred(VOLUME, batch_axis=0, dtype="float32"))
    assert (gd.io.read("all.tif").axes, len(Path("log").read_text().splitlines())) == ("TYX", len(VOLUME))


def test_slices_that_are_not_one_stack_are_refused(capsys):
    write_slices()
    gd.io.write("in/slice11.png", GREY)
    assert main(["denoise", "in", "-o", "out", "--stack", "Z"]) == 1
    assert "slice11.png holds uint8 of shape (70, 90)" in capsys.readouterr().err
    write_slices("two/z{}_c1.png")
    write_slices("two/z{}_c2.png")
    assert main(["denoise", "two", "-o", "out", "--stack", "Z"]) == 2
    assert "count along 2 axes" in capsys.readouterr().err
    assert not os.path.exists("out")


def test_a_missing_slice_is_noted(capsys):
    write_slices()
    os.remove("in/slice4.png")
    assert main(["denoise", "in", "-o", "out", "--stack", "Z", "-q", *BLUR]) == 0
    assert "have gaps" in capsys.readouterr().err


def test_files_that_are_passed_over_are_counted(capsys):
    gd.io.write("in/a.tif", GREY)
    for name in ("a.tif.bak", "a.tif.ovr"):
        Path("in", name).write_bytes(Path("in/a.tif").read_bytes())
    for name in ("a.tfw", "b.czi", "c.CZI"):
        Path("in", name).write_text("something else")
    assert main(["denoise", "in", "-o", "out", *BLUR]) == 0
    assert "passed over 4 files that cannot be an input: 2 .czi, 1 .bak, 1 .ovr" in capsys.readouterr().err
    assert sorted(os.listdir("out")) == ["a.tfw", "a.tif"]


def test_the_lowest_float_as_nodata():
    image = np.where(GREY < 40, np.finfo(np.float32).min, GREY).astype(np.float32)
    np.save("a.npy", image)
    assert main(["denoise", "a.npy", "-o", "b.npy", "--nodata", "-3.4e38", *BLUR]) == 0
    assert np.array_equal(np.load("b.npy"), blurred(image, mask=image > 0))


def test_wrong_requests_and_debugging(capsys):
    gd.io.write("a.png", GREY)
    assert main(["denoise", "a.png", "-o", "-"]) == 2
    assert main(["denoise", "a.png", "-o", "b.png", "--dtype", "float32"]) == 1
    assert "Traceback" not in capsys.readouterr().err
    assert main(["denoise", "a.png", "-o", "b.png", "--dtype", "float32", "--debug"]) == 1
    assert "Traceback" in capsys.readouterr().err
    assert os.listdir() == ["a.png"]


def test_lost_light_is_a_note_on_its_file(rng, capsys):
    np.save("dim.npy", rng.poisson(0.3, (128, 128)).astype(np.uint8))
    assert main(["denoise", "dim.npy", "-o", "out.npy", "--report", "log"]) == 0
    assert "note: dim.npy: rounding the result" in capsys.readouterr().err
    assert "--dtype float32" in json.loads(Path("log").read_text())["notes"][0]


def started(*arguments, **settings):
    return subprocess.Popen([sys.executable, "-c", COMMAND, "denoise", *arguments, *BLUR], text=True, **settings)


@on_linux
def test_a_reader_of_the_report_may_leave():
    write_slices()
    with started("in", "-o", "out", "--report", "-", "-q", stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)
    assert len(os.listdir("out")) == len(VOLUME)


@on_linux
@pytest.mark.parametrize("flags", [[], ["--overwrite"]])
def test_two_commands_on_one_folder_both_succeed(flags):
    names = [f"{index}.png" for index in range(60)]
    for name in names:
        gd.io.write(f"in/{name}", GREY)
    processes = [started("in", "-o", "out", "-q", *flags) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    assert sorted(os.listdir("out")) == sorted(names)


@pytest.mark.filterwarnings("ignore")  # of the cluster's sockets
def test_a_cluster_without_workers_is_waited_for(capsys):
    gd.io.write("a.png", GREY)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://", "scheduler_port": 0}
    with LocalCluster(n_workers=0, processes=False, local_directory=".", **local) as cluster:
        arguments = ["denoise", "a.png", "-o", "b.png", "--scheduler", cluster.scheduler_address, *BLUR]
        command = threading.Thread(target=main, args=[arguments], daemon=True)
        command.start()
        said = ""
        while "waiting" not in said and command.is_alive():
            command.join(0.05)
            said += capsys.readouterr().err
        cluster.scale(1)
        command.join(60)
    assert "has no workers; waiting" in said
    assert np.array_equal(load("b.png"), blurred(GREY))


@on_linux
@pytest.mark.slow
def test_a_file_larger_than_the_address_space_streams():
    np.lib.format.open_memmap("big.npy", "w+", np.float64, (100, 1024, 1024))[-1, :70, :90] = GREY
    capped = (
        "import resource, gpudiffuse.cli\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 600 * 2**20,) * 2)\n"
    )
    python(capped + COMMAND, "denoise", "big.npy", "-o", "out.npy", "--axes", "QYX", "--threads", 2, *BLUR)
    assert np.array_equal(np.load("out.npy", mmap_mode="r")[-1], blurred(np.load("big.npy", mmap_mode="r")[-1]))
    for name in ("big.npy", "out.npy"):
        os.remove(name)
