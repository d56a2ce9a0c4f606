// Shares rows among threads, and sums reductions in an order that no thread count changes.
#pragma once
#include <vector>

#include "pool.h"
#include "site.h"

namespace gd {

// `parts` is (image, item, interleaved frame).
inline void write_statistic(const std::vector<Totals<double>>& parts, int images, Index items, int frames,
                            const double* count, double* statistic) {
    const Index all_frames = Index(images) * frames;
    for (Index frame = 0; frame < all_frames; ++frame) {
        const Index first = frame / frames * items * frames + frame % frames;
        Totals<double> all{};
        for (Index item = 0; item < items; ++item) all = joined(all, parts[first + item * frames]);
        statistic[frame] = all.sum / count[frame];
        statistic[all_frames + frame] = all.peak;
    }
}

// Runs body(image, item) -> Totals for `items` items of every image that has not stopped.
template <class T, class Body> void for_items(const Grid<T>& grid, Index items, Launch launch, Body body) {
    const int frames = grid.interleaved;
    std::vector<Totals<double>> parts(launch.statistic ? grid.batch * items * frames : 0);
    parallel_for(grid.batch * items, launch, [&](Index index) {
        const int image = int(index / items);
        if (grid.skips(image)) return;
        const Totals<Vector<T>> totals = body(image, index % items);
        if (!launch.statistic) return;
        for (int lane = 0; lane < LANES<T>; ++lane) {
            Totals<double>& part = parts[index * frames + (frames > 1 ? lane : 0)];
            part = joined(part, {totals.sum[lane], totals.peak[lane]});
        }
    });
    if (launch.statistic) write_statistic(parts, grid.batch, items, frames, grid.count, launch.statistic);
}

// How many pieces of this size cover `count` things.
inline Index pieces(Index count, Index size) { return (count + size - 1) / size; }

// A thread takes a band of rows at a time.
constexpr Index BAND_PIXELS = 16384;

// Runs body(row, totals) for every row.
template <class T, class Body> void for_rows(const Grid<T>& grid, Launch launch, Body body) {
    const Index rows = Index(grid.size[0]) * grid.size[1];
    const Index band = pieces(BAND_PIXELS, grid.size[X]);
    for_items(grid, pieces(rows, band), launch, [&](int image, Index item) {
        const Body own = body;  // a local copy, which no store can alias
        Totals<Vector<T>> totals{};
        for (Index row = item * band; row < std::min(rows, (item + 1) * band); ++row)
            own(RowPlace<T>::numbered(grid, image, row), totals);
        return totals;
    });
}

// The rows [top, bottom) of the slices [front, back).
struct Rows {
    int front, back, top, bottom;
};

// Runs body(image, rows) -> Totals for blocks of rows. It is for loops that have some work to do before a block's
// first row and first slice.
template <class T, class Body> void for_blocks(const Grid<T>& grid, Launch launch, Body body) {
    constexpr int FEWEST_ROWS = 32;
    constexpr int MOST_SLICES = 16;
    const int depth = grid.size[0];
    const int height = grid.size[1];
    const int slices = int(pieces(depth, pieces(depth, MOST_SLICES)));
    const Index most_rows = std::max<Index>(FEWEST_ROWS, 4 * BAND_PIXELS / slices / grid.size[X]);
    const int rows = int(pieces(height, pieces(height, most_rows)));
    const Index bands = pieces(height, rows);
    for_items(grid, bands * pieces(depth, slices), launch, [&](int image, Index item) {
        const int front = int(item / bands) * slices;
        const int top = int(item % bands) * rows;
        return body(image, Rows{front, std::min(depth, front + slices), top, std::min(height, top + rows)});
    });
}

// A kernel may offer usual(): a copy of itself with its switches fixed as its named method has them.
// If that changes nothing, the copy runs, in a loop that is free of their branches.
template <class Kernel, class = void> constexpr bool HAS_USUAL = false;
template <class Kernel> constexpr bool HAS_USUAL<Kernel, std::void_t<decltype(&Kernel::usual)>> = true;

// Calls run(n) with the constant n = 1 for the usual kernel on a grey image, 3 on a colour one, and else 0.
template <class T, class Kernel, class Run> void specialised(const Grid<T>& grid, const Kernel& kernel, Run run) {
    if constexpr (!GD_SPARE && HAS_USUAL<Kernel> && sizeof(T) == 4) {
        const Kernel usual = kernel.usual();
        if (!grid.valid.data && !std::memcmp(&usual, &kernel, sizeof kernel)) {
            if (grid.channels == 1) return run(std::integral_constant<int, 1>{});
            if (grid.channels == 3) return run(std::integral_constant<int, 3>{});
        }
    }
    run(std::integral_constant<int, 0>{});
}

// The kernel's usual copy if `specialised` chose that, else the kernel itself.
template <int Usual, class Kernel> GD_INLINE decltype(auto) fixed(const Kernel& kernel) {
    if constexpr (Usual > 0) return kernel.usual();
    else return kernel;
}

// Calls the kernel at every site.
template <int Dimensions, bool Walls, int Channels = 1, class T, class Kernel>
void run_pixels(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    for_rows(grid, launch, [grid, kernel](const RowPlace<T>& row, auto& totals) GD_LAMBDA {
        walk<Dimensions, Walls, false, Channels>(grid, row, 0, grid.size[X],
                                                 [&](const auto& s) GD_LAMBDA { s.add(totals, kernel(s)); });
    });
}

template <class T, class Kernel> void run_stencil(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    if (grid.ndim == 2) run_pixels<2, true>(grid, kernel, launch);
    else run_pixels<3, true>(grid, kernel, launch);
}

}  // namespace gd
