// Finds a kernel by its name, and runs it in its loop.
#pragma once
#include <stdexcept>

#include "blocks.h"
#include "blur.h"
#include "faces.h"
#include "host.h"
#include "lines.h"
#include "squares.h"
#include "tiles.h"
#include "../catalogue.h"

namespace gd {

// Kernels to which it does not matter where a pixel lies. They take a small image as one long row.
template <class Kernel> constexpr bool IGNORES_PLACE = false;
template <class T> constexpr bool IGNORES_PLACE<Curve<T>> = true;
template <class T> constexpr bool IGNORES_PLACE<CurveAndMix<T>> = true;
template <class T> constexpr bool IGNORES_PLACE<Mix<T>> = true;

template <class T, class Kernel> void run_points(Grid<T> grid, const Kernel& kernel, Launch launch) {
    if (IGNORES_PLACE<Kernel> && grid.plane() <= BAND_PIXELS) {
        grid.size[X] = int(grid.plane());
        grid.size[0] = grid.size[1] = 1;
    }
    run_pixels<3, false, 0>(grid, kernel, launch);
}

template <class T, class Kernel> void run_neighbours(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    run_pixels<3, true, 0>(grid, kernel, launch);
}

template <class T, class Kernel> void run_scalar(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    for_items(grid, Index(grid.channels) * grid.size[1], launch, [&](int image, Index item) {
        const Kernel own = kernel;  // a local copy, which no store can alias
        const Index plane = Index(image) * grid.channels + item / grid.size[1];
        const int row = int(item % grid.size[1]);
        for (int x = 0; x < grid.size[X]; ++x) own(grid, plane, row, x);
        return Totals<Vector<T>>{};
    });
}

template <class Struct> Struct unpacked(Bytes bytes) {
    Struct value;
    if (bytes.size != sizeof value) throw std::length_error("kernel arguments have the wrong size");
    std::memcpy(&value, bytes.data, sizeof value);
    return value;
}

template <class T> void dispatch(const std::string& name, Bytes grid, Bytes arguments, Launch launch) {
#define GD_TRY(loop, Kernel) \
    if (name == #Kernel) return run_##loop(unpacked<Grid<T>>(grid), unpacked<Kernel<T>>(arguments), launch);
    GD_KERNELS(GD_TRY)
    GD_TRY(on_host, Interleave)
    GD_TRY(on_host, Range)
    GD_TRY(on_host, Separate)
    throw std::invalid_argument("no kernel is named " + name);
}

}  // namespace gd
