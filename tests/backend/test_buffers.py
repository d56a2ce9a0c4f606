"""Memory is used again only once nothing refers to it."""

import numpy as np
import pytest

import gpudiffuse as gd
from gpudiffuse.backend import buffers

MEGABYTE = 1 << 20


@pytest.fixture(autouse=True)
def nothing_idle():
    buffers.free_all()


def test_any_view_keeps_a_buffer_from_being_lent_again():
    first = buffers.take(MEGABYTE)
    address = first.ctypes.data
    view = memoryview(first[8:].view(np.float32).reshape(2, -1).T[::2])
    del first
    second = buffers.take(MEGABYTE)
    assert second.ctypes.data != address
    del view
    assert buffers.take(MEGABYTE).ctypes.data == address


def test_a_result_outlives_later_calls(rng):
    images = rng.standard_normal((3, 600, 600), np.float32)
    corner = gd.denoise(images[0], "perona-malik")[:50, :50]
    expected = corner.copy()
    for image in images[1:]:
        gd.denoise(image, "perona-malik")
    np.testing.assert_array_equal(corner, expected)


def test_idle_memory_is_bounded_and_makes_way():
    held = [buffers.take(100 * MEGABYTE) for _ in range(4)]
    del held
    assert [each.size for each in buffers._idle] == [100 * MEGABYTE] * 2
    other = buffers.take(150 * MEGABYTE)
    assert not buffers._idle
    assert other.size == 150 * MEGABYTE
