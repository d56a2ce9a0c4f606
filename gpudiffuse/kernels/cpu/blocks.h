// Measures the blocks of a survey, one in each SIMD lane.
#pragma once
#include "rows.h"
#include "../survey.h"

namespace gd {

template <class T, class Kernel> void run_blocks(const Grid<T>& grid, const Kernel& shared, Launch launch) {
    using V = Vector<T>;
    constexpr int W = LANES<T>;
    constexpr int BLOCKS_IN_AN_ITEM = 256;
    const int count = grid.size[X];
    const Index parts = pieces(count, BLOCKS_IN_AN_ITEM);
    for_items(grid, grid.channels * parts, launch, [&](int image, Index item) {
        const Kernel kernel = shared;  // a local copy, which no store can alias
        const Index plane = Index(image) * grid.channels + item / parts;
        const int begin = int(item % parts) * BLOCKS_IN_AN_ITEM;
        for (int first = begin; first < std::min(count, begin + BLOCKS_IN_AN_ITEM); first += W) {
            V pixels[BLOCK_PIXELS], measures[BLOCK_MEASURES];
            for (int start = 0; start < BLOCK_PIXELS; start += W) {
                GD_UNROLL
                for (int lane = 0; lane < W; ++lane) {
                    const Index block = plane * count + std::min(first + lane, count - 1);
                    pixels[start + lane] = load(kernel.blocks + block * BLOCK_PIXELS + start);
                }
                transpose<T>(pixels + start);
            }
            kernel.measure(pixels, kernel.scales[plane], measures);
            for (int i = 0; i < BLOCK_MEASURES; ++i) {
                T* const to = kernel.out + (plane * BLOCK_MEASURES + i) * count + first;
                if (first + W <= count) store(to, measures[i]);
                else Lanes<T>(0, count - first).store(to, measures[i]);
            }
        }
        return Totals<V>{};
    });
}

}  // namespace gd
