"""The GPU benchmarks' own code, and those of their figures that do not depend on time."""

import functools
import importlib
from pathlib import Path

import pytest

import gpudiffuse as gd
from gpudiffuse.backend import devices

DRIFT = "under skewed noise, END-CCAD's drift is measured by a small run for each image"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


@pytest.fixture
def counts(script, emulator):
    return script("gpu_counts")


@pytest.mark.nvrtc
@pytest.mark.parametrize("kernel", ["GreyStage", "ColourStage", "FastGreyStage", "BestColourStage"])
def test_each_load_of_the_learned_kernel_serves_four_multiply_adds(script, kernel):
    loops = script("cuda_code").network_loops(kernel)
    assert len(loops) >= 3  # analysis, gating and synthesis
    assert all(0 < loop.loads <= loop.multiply_adds / 4 for loop in loops)


def test_only_an_innermost_loop_is_counted(script):
    body = "ld.shared.v4.f32 a;\nld.global.nc.f32 b;\nld.param.u32 c;\n" + "fma.rn.f32 d;\n" * 70
    ptx = f"$outer:\n{body}$inner:\n{body}@p bra $inner;\n@p bra $end;\nbra.uni $outer;\n$end:\n{body}"
    code = script("cuda_code")
    assert code.inner_loops(ptx) == [code.Loop(multiply_adds=70, loads=2, words=5)]


@pytest.mark.parametrize(
    ("registers", "shared_bytes", "blocks"), [(32, 0, 6), (80, 0, 3), (81, 0, 2), (32, 48 * 1024, 2), (255, 0, 1)]
)
def test_occupancy_is_bound_by_threads_registers_or_shared_memory(script, registers, shared_bytes, blocks):
    assert script("cuda_code").Resources(registers, shared_bytes).occupancy(256) == blocks / 6


@pytest.mark.emulated
@pytest.mark.slow
def test_traffic_is_that_of_the_stencil(counts):
    with counts.installed(counts.traffic.TrafficEmulator(kernels=("Curve", "Halve", "GreyStage"))) as emulator:
        gd.denoise(emulator.put(counts.scene(counts.LARGE)), "learned", sigma=0.1)
    counted = {name.split("gd::")[-1].partition("<")[0]: traffic for name, traffic in emulator.traffic.items()}
    assert counted["Curve"].words_per_pixel == pytest.approx(2, abs=0.1)  # a read, a write, and a small table
    assert counted["Halve"].words_per_pixel == 5
    # A strip writes 124 x 60 pixels, and reads 4 more on each side.
    assert counted["GreyStage"].halo_waste == pytest.approx(132 * 68 / (124 * 60))


@pytest.mark.emulated
@pytest.mark.parametrize(("kind", "channels"), [("white", 1), ("photon", 1), ("photon", 3)])
@pytest.mark.parametrize("method", ["learned", "end-ccad"])
def test_little_is_copied_to_the_host(counts, method, kind, channels):
    assert 0 < counts.bytes_to_host(method, kind, channels) <= 65536


@pytest.mark.emulated
@pytest.mark.parametrize(
    ("method", "kind"),
    [
        ("learned", "white"),
        ("learned", "photon"),
        ("end-ccad", "white"),
        pytest.param("end-ccad", "photon", marks=pytest.mark.xfail(strict=True, raises=AssertionError, reason=DRIFT)),
    ],
)
def test_a_batch_is_one_set_of_launches(counts, method, kind):
    assert counts.launch_ratio(method, (kind,)) <= 1


@pytest.mark.emulated
def test_the_benchmark_prints_every_size_without_cucim(script, emulator, monkeypatch, capsys):
    benchmark = script("gpu")
    monkeypatch.setattr(benchmark, "seconds", functools.partial(benchmark.seconds, patience=1e-9))
    monkeypatch.setattr(benchmark, "MOST_PIXELS_FOR_ARRAYS", 300)
    gpu = devices.open_gpu(1)
    with gpu.activate():
        benchmark.denoising(gpu, [(12, 20), (20, 20)], tv=None)
        benchmark.tridiagonal(gpu, [(5, 40)], functools.partial(gd.solve_tridiagonal, engine="array"))
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()]
    assert [(cells[0].removeprefix("| "), cells[2]) for cells in rows] == [
        ("end-ccad (12, 20)", "the CPU"),
        ("end-ccad (12, 20)", "array engine"),
        ("learned (12, 20)", "the CPU"),
        ("learned (12, 20)", "array engine"),
        ("end-ccad (20, 20)", "the CPU"),
        ("learned (20, 20)", "the CPU"),
        ("rows of (5, 40)", "cuSPARSE"),
        ("columns of (40, 5)", "cuSPARSE on rows"),
    ]
