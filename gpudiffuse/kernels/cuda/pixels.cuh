// One thread per pixel. A block is 8 rows of 32, so each warp reads and writes one run of memory.
#pragma once
#include "reduce.cuh"

#include "../survey.h"

namespace gd {

constexpr int WARP = 32;
constexpr int ROWS = THREADS / WARP;

// The grid is one-dimensional, since its other dimensions end at 65535. Sites may lie outside.
template <int Dimensions, class T> GD_INLINE Site<T, Dimensions> own_site(const Grid<T>& grid, int blocks) {
    const int image = blockIdx.x / blocks;
    const int block = blockIdx.x % blocks;
    const int across = (grid.size[X] + WARP - 1) / WARP;
    const unsigned row = unsigned(block / across) * ROWS + threadIdx.x / WARP;
    const int column = block % across * WARP + threadIdx.x % WARP;
    return {grid, image, int(row / grid.size[1]), int(row % grid.size[1]), column};
}

// The bounds keep the compiler from spilling to save registers; a 3-D stencil needs more than 128.
template <class T, class Kernel, int Dimensions> __global__ void __launch_bounds__(THREADS, Dimensions == 3 ? 1 : 2)
    run_pixels(const Grid<T> grid, const Launch<T> launch, const Kernel given) {
    const auto s = own_site<Dimensions>(grid, launch.blocks);
    const auto& kernel = for_image(given, s.image);
    if (grid.skips(s.image)) return;
    Totals<T> totals{};
    if (s.z < grid.size[0] && s.x < grid.size[X]) s.add(totals, kernel(s));
    write_partial(launch.partials, totals);
}

template <class T, class Kernel> __global__ void __launch_bounds__(THREADS, 1)
    run_scalar(const Grid<T> grid, const Launch<T> launch, const Kernel kernel) {
    const auto s = own_site<2>(grid, launch.blocks);
    if (s.z >= grid.size[0] || s.x >= grid.size[X]) return;
    GD_ROLLED
    for (int c = 0; c < grid.channels; ++c) kernel(grid, Index(s.image) * grid.channels + c, s.y, s.x);
}

template <class T, class Kernel> __global__ void __launch_bounds__(THREADS, 1)
    run_blocks(const Grid<T> grid, const Launch<T> launch, const Kernel kernel) {
    const int count = grid.size[X];
    const int block = blockIdx.x % launch.blocks * THREADS + threadIdx.x;
    if (block >= count) return;
    GD_ROLLED
    for (int c = 0; c < grid.channels; ++c) {
        const Index plane = Index(blockIdx.x / launch.blocks) * grid.channels + c;
        T pixels[BLOCK_PIXELS], measures[BLOCK_MEASURES];
        GD_UNROLL
        for (int i = 0; i < BLOCK_PIXELS; ++i) pixels[i] = kernel.blocks[(plane * count + block) * BLOCK_PIXELS + i];
        kernel.measure(pixels, kernel.scales[plane], measures);
        GD_UNROLL
        for (int i = 0; i < BLOCK_MEASURES; ++i) kernel.out[(plane * BLOCK_MEASURES + i) * count + block] = measures[i];
    }
}

// Each warp sums its source across rows into a shared line, then each thread sums along the line.
template <class T, class Kernel> __global__ void __launch_bounds__(THREADS, 2)
    run_blurred(const Grid<T> grid, const Launch<T> launch, const Kernel given) {
    __shared__ T lines[ROWS][WARP + 2 * MAX_BLUR_RADIUS], taps[MAX_BLUR_RADIUS + 1];
    const auto s = own_site<3>(grid, launch.blocks);
    const auto& kernel = for_image(given, s.image);
    if (grid.skips(s.image)) return;
    GD_UNROLL
    for (int i = 0; i <= MAX_BLUR_RADIUS; ++i)
        if (threadIdx.x == i) taps[i] = kernel.source.taps[i];
    __syncthreads();
    const int lane = threadIdx.x % WARP;
    const int radius = kernel.source.radius;
    const int depth = grid.ndim == 3 ? radius : 0;
    T* const line = lines[threadIdx.x / WARP];
    if (s.z < grid.size[0]) {
        for (int i = lane; i < WARP + 2 * radius && s.x - lane + i < grid.size[X] + 2 * radius; i += WARP) {
            const int x = mirror(s.x - lane + i - radius, grid.size[X]);
            T sum = 0;
            for (int dz = -depth; dz <= depth; ++dz) {
                for (int dy = -radius; dy <= radius; ++dy) {
                    const Site<T, 3> other{grid, s.image, mirror(s.z + dz, grid.size[0]),
                                           mirror(s.y + dy, grid.size[1]), x};
                    sum += tap(taps, dy) * (grid.ndim == 3 ? tap(taps, dz) : T(1)) * kernel.source(other);
                }
            }
            line[i] = sum;
        }
    }
    __syncthreads();
    Totals<T> totals{};
    if (s.z < grid.size[0] && s.x < grid.size[X]) {
        T local = 0;
        for (int dx = -radius; dx <= radius; ++dx) local += tap(taps, dx) * line[lane + radius + dx];
        s.add(totals, kernel(s, local));
    }
    write_partial(launch.partials, totals);
}

}  // namespace gd
