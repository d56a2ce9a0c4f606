// The learned method on CUDA. A block makes the flux of 16 x 32 positions, one to a thread, and
// spreads it over the 12 x 28 pixels in their middle. Features never leave the chip.
#pragma once
#include "pixels.cuh"

#include "../learned.h"

namespace gd {

constexpr int FLUX_ROWS = 16;
constexpr int FLUX_COLUMNS = 32;
constexpr int TILE_THREADS = FLUX_ROWS * FLUX_COLUMNS;
constexpr int SHARED_FILTERS = 4;  // that pass through shared memory at a time

template <class T, class Kernel> __global__ void __launch_bounds__(THREADS)
    run_halving(const Grid<T> grid, const Launch<T> launch, const Kernel halve) {
    const auto s = own_site<2>(grid, launch.blocks);
    if (s.z >= grid.size[0] || s.x >= grid.size[X]) return;
    for (int c = 0; c < grid.channels; ++c)
        s.store(halve.out, c, halve.mean(Index(s.image) * grid.channels + c, s.y, s.x));
}

// What the level above removes at a pixel.
template <class T> GD_INLINE T removed_above(const Stage<T>& stage, Index plane, int height, int width, int y, int x) {
    if (!stage.coarser) return 0;
    return enlarged(stage.coarser, plane, height, width, y, x);
}

template <class T, class Network> __global__ void __launch_bounds__(TILE_THREADS, 1)
    run_network(const Grid<T> grid, const Launch<T> launch, const Network network) {
    constexpr int C = Network::channels;
    constexpr int F = Network::filters;
    constexpr int ROWS_OUT = FLUX_ROWS - 2 * REACH;
    constexpr int COLUMNS_OUT = FLUX_COLUMNS - 2 * REACH;
    constexpr int ROWS_IN = FLUX_ROWS + 2 * REACH;
    constexpr int COLUMNS_IN = FLUX_COLUMNS + 2 * REACH;
    __shared__ T input[C][ROWS_IN][COLUMNS_IN], fluxes[SHARED_FILTERS][FLUX_ROWS][FLUX_COLUMNS];

    const Stage<T>& stage = network.stage;
    const int height = grid.size[1];
    const int width = grid.size[X];
    const int across = (width + COLUMNS_OUT - 1) / COLUMNS_OUT;
    const int image = blockIdx.x / launch.blocks;
    const int block = blockIdx.x % launch.blocks;
    const int top = block / across * ROWS_OUT - REACH;
    const int left = block % across * COLUMNS_OUT - REACH;
    // Load the tile, less what the level above removes.
    for (int i = threadIdx.x; i < C * ROWS_IN * COLUMNS_IN; i += TILE_THREADS) {
        const int c = i / (ROWS_IN * COLUMNS_IN);
        const int row = i / COLUMNS_IN % ROWS_IN;
        const int column = i % COLUMNS_IN;
        const int y = clamp(top - REACH + row, 0, height - 1);
        const int x = clamp(left - REACH + column, 0, width - 1);
        const Index plane = Index(image) * C + c;
        input[c][row][column] =
            stage.u.data[(plane * height + y) * width + x] - removed_above(stage, plane, height, width, y, x);
    }
    __syncthreads();

    const int row = threadIdx.x / FLUX_COLUMNS;
    const int column = threadIdx.x % FLUX_COLUMNS;
    const int y = top + row;
    const int x = left + column;
    const bool exists = y >= 0 && y < height && x >= 0 && x < width;
    const bool writes =
        exists && row >= REACH && row < FLUX_ROWS - REACH && column >= REACH && column < FLUX_COLUMNS - REACH;
    T response[F] = {};
    T gate[F] = {};
    T removed[C] = {};
    // Analysis.
    GD_ROLLED
    for (int i = 0; i < C * TAPS * TAPS; ++i) {
        const T pixel = exists ? input[i / (TAPS * TAPS)][row + i / TAPS % TAPS][column + i % TAPS] : T(0);
        GD_UNROLL
        for (int f = 0; f < F; ++f) response[f] += stage.analysis[i * F + f] * pixel;
    }
    // Pooling and mixing.
    const T precision = stage.precision && exists ? enlarged(stage.precision, image, height, width, y, x) : T(1);
    GD_ROLLED
    for (int hidden = 0; hidden < F; ++hidden) {
        T pooled = 0;
        GD_UNROLL
        for (int f = 0; f < F; ++f) pooled += (stage.pooling[f * F + hidden] * response[f]) * response[f];
        const T stop = edge_stop<T>(pooled * precision);
        GD_UNROLL
        for (int f = 0; f < F; ++f) gate[f] += stage.mixing[hidden * F + f] * stop;
    }
    // Synthesis, which needs the neighbours' flux.
    GD_UNROLL
    for (int first = 0; first < F; first += SHARED_FILTERS) {
        GD_UNROLL
        for (int f = 0; f < SHARED_FILTERS; ++f) fluxes[f][row][column] = flux(response[first + f], gate[first + f]);
        __syncthreads();
        GD_ROLLED
        for (int i = 0; writes && i < SHARED_FILTERS * TAPS; ++i) {
            const T* weights = stage.synthesis + (first * TAPS + i) * C * TAPS;
            GD_UNROLL
            for (int o = 0; o < C * TAPS; ++o)
                removed[o / TAPS] += weights[o] * fluxes[i / TAPS][row + REACH - o % TAPS][column + REACH - i % TAPS];
        }
        __syncthreads();
    }
    if (!writes) return;
    GD_UNROLL
    for (int c = 0; c < C; ++c) {
        const Index plane = Index(image) * C + c;
        const Index at = (plane * height + y) * width + x;
        const T all = removed[c] + removed_above(stage, plane, height, width, y, x);
        stage.out.data[at] = stage.result(stage.u.data[at], stage.start.data ? stage.start.data[at] : T(0), all);
    }
}

}  // namespace gd
