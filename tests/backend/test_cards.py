"""Several emulated cards, and the lanes that take work to them."""

import json
import threading

import array_api_strict as strict
import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import devices, lanes
from gpudiffuse.backend.namespace import to_host
from gpudiffuse.cli import main
from gpudiffuse.noise.extent import Extent
from tests.scenes import noisy, shapes

emulation = pytest.importorskip("tests.emulator.device")
pytestmark = [pytest.mark.emulated, pytest.mark.usefixtures("emulator")]

IMAGE = noisy(shapes((24, 41))).astype(np.float32)


@pytest.fixture
def together(monkeypatch):
    """Holds the first uploads until so many are under way at once. It fails if they never are."""

    def require(count):
        barrier = threading.Barrier(count, timeout=60)
        places = iter(range(count))
        copy_in = emulation.Device.copy_in

        def waiting(*arguments):
            if next(places, None) is not None:
                barrier.wait()
            copy_in(*arguments)

        monkeypatch.setattr(emulation.Device, "copy_in", waiting)

    return require


@pytest.mark.parametrize(
    "use",
    [lambda array: array + 1, lambda array: float(array[0, :1][0]), lambda array: devices.gpu_of(array).fetch(array)],
)
def test_the_emulator_refuses_an_array_of_another_card(emulator, use):
    array = emulator.put(IMAGE, 1)
    with pytest.raises(RuntimeError, match="another device's stream"):
        use(array)
    with devices.working_where(array):
        use(array)


@pytest.mark.parametrize(
    "call",
    [
        lambda image: gd.metrics.psnr(image, IMAGE + 1, 255),
        lambda image: gd.metrics.snr(IMAGE + 1, image),
        lambda image: gd.metrics.mae(image, IMAGE + 1),
        lambda image: gd.metrics.ssim(image, IMAGE[::-1], 255),
        gd.tv_energy,
        gd.estimate_sigma,
        lambda image: gd.noise.gaussian(image, 2, seed=0),
        lambda image: gd.denoise(image, noise="impulse", mask=IMAGE > 30, dtype="float64"),
        lambda image: gd.denoise(image, "heat", sigma=15, device="cuda:0"),
        lambda image: gd.denoise(image, "heat", sigma=15, time_axis=0),
        lambda image: gd.solve(image, gd.Model(gd.CCAD()), gd.ThetaADI(), tol=0.5).image,
    ],
)
def test_an_array_is_handled_on_its_own_card(emulator, call):
    result = call(emulator.put(IMAGE, 1))
    if not isinstance(result, float):
        result = to_host(result)
    np.testing.assert_allclose(result, call(IMAGE), rtol=1e-4, atol=0.02)
    assert emulator.current is None


def test_rounding_to_integers_does_not_wait_for_the_card(emulator):
    def syncs(dtype):
        emulator.counts.clear()
        gd.denoise(emulator.put(IMAGE), "heat", sigma=15, dtype=dtype)
        return emulator.counts["syncs"]

    assert syncs("uint8") == syncs("float32")


@pytest.mark.parametrize("dtype", ["float64", "int32"])
def test_a_float32_result_is_computed_in_float32(emulator, dtype):
    image = (100 * IMAGE).astype(dtype)
    result = gd.denoise(image, "end-ccad", dtype="float32", device="cuda")
    assert emulator.launches
    assert not [name for name, *_ in emulator.launches if "double" in name]
    np.testing.assert_allclose(result, gd.denoise(image, "end-ccad", dtype="float64"), atol=1)


@pytest.mark.parametrize("shape", [(2, 3, 1, 20000), (1, 1, 9000, 2), (1, 2, 5, 6, 4097)])
def test_the_range_is_reduced_in_short_runs(emulator, monkeypatch, rng, shape):
    runs = []

    def minimum(values, reduce=strict.min, **keywords):
        result = reduce(values, **keywords)
        runs.append(values.size // result.size)
        return result

    monkeypatch.setattr(strict, "min", minimum)
    values = rng.normal(size=shape)
    values[..., -1, -1] = 9  # in the run that is left over
    extent = Extent.of(emulator.put(values))
    np.testing.assert_array_equal(extent.low, values.reshape(*shape[:2], -1).min(axis=-1))
    assert (extent.high == 9).all()
    assert max(runs) <= 4096


@pytest.mark.parametrize("dtype", [">u2", "float64", "bool"])
def test_any_array_passes_through_a_small_pinned_buffer(monkeypatch, rng, dtype):
    monkeypatch.setattr(lanes, "_STAGING_BYTES", 64)
    whole = rng.integers(0, 3, (4, 9, 7)).astype(dtype)
    with lanes.taken([devices.open_gpu(1)]) as lane:
        for view in (whole, whole.transpose(2, 0, 1), whole[::-1, 2:, ::2], np.broadcast_to(whole[0], whole.shape)):
            np.testing.assert_array_equal(to_host(lane.upload(view)), view)
            np.testing.assert_array_equal(lane.download(lane.upload(view)), view)


def test_a_lane_is_given_back_after_an_error():
    gpu = devices.open_gpu(0)
    used = set()
    for _ in range(lanes.LANES_PER_GPU):
        with pytest.raises(MemoryError, match="cuda:0 ran out of memory"), lanes.taken([gpu]) as lane:  # noqa: PT012
            used.add(lane)
            raise MemoryError
    assert len(used) == 1


@pytest.mark.parametrize(("device", "cards"), [("cuda", {1}), ("cuda:all", {0, 1})])
def test_tiles_fit_the_card_and_overlap_on_every_lane(emulator, together, tmp_path, device, cards):
    image = noisy(shapes((200, 150))).astype(np.float32)
    np.save(tmp_path / "in.npy", image)
    emulator.memory = 1_500_000
    together(2 * len(cards))
    with devices.working_on(devices.open_gpu(1)):
        gd.io.denoise_file(tmp_path / "in.npy", tmp_path / "out.npy", "perona-malik", steps=3, device=device)
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), gd.denoise(image, "perona-malik", steps=3), atol=0.01)
    assert {card for card, _ in emulator.copies} == cards
    assert len(set(emulator.copies)) == 2 * len(cards)


def test_a_batch_job_uses_every_card_and_each_file_gets_its_own_notes(emulator, together, tmp_path, rng):
    images = {f"{index}.npy": IMAGE + index for index in range(6)}
    images["2.npy"] = rng.poisson(0.2, IMAGE.shape).astype(np.uint8)
    (tmp_path / "in").mkdir()
    for name, image in images.items():
        np.save(tmp_path / "in" / name, image)
    (tmp_path / "in" / "4.npy").write_bytes(b"broken")
    together(4)
    paths = [str(tmp_path / "in"), "-o", str(tmp_path / "out"), "--report", str(tmp_path / "report")]
    assert main(["denoise", *paths, "--method", "heat", "--sigma", "15", "--device", "cuda:all"]) == 1
    lines = [json.loads(line) for line in (tmp_path / "report").read_text().splitlines()]
    assert [line["status"] for line in lines] == ["ok"] * 4 + ["failed", "ok"]
    assert [index for index, line in enumerate(lines) if line.get("notes")] == [2]
    for name in ("0.npy", "1.npy", "3.npy", "5.npy"):
        expected = gd.denoise(images[name], "heat", sigma=15)
        np.testing.assert_allclose(np.load(tmp_path / "out" / name), expected, atol=0.01)
    assert {card for card, _ in emulator.copies} == {0, 1}


def test_a_dask_run_uses_every_card(emulator, together):
    da = pytest.importorskip("dask.array")
    batch = np.stack([IMAGE + index for index in range(4)])
    together(4)
    lazy = gd.denoise(da.from_array(batch, (1, -1, -1)), "heat", batch_axis=0, device="cuda:all")
    np.testing.assert_allclose(lazy.compute(num_workers=4), gd.denoise(batch, "heat", batch_axis=0), atol=0.01)
    assert {card for card, _ in emulator.copies} == {0, 1}
