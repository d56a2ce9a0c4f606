// The learned method on CUDA. A block goes down a strip of the image, a band of rows at a time.
//
// Each thread holds all the features of a few neighbouring pixels in registers, so a weight that it
// reads from shared memory serves several multiply-adds. Features never leave the chip.
#pragma once
#include "pixels.cuh"

#include "../learned.h"

namespace gd {

// The positions whose flux a block makes at a time. Those within REACH of the strip's rim are its halo.
constexpr int BAND_ROWS = 8;
constexpr int BAND_COLUMNS = 64;
// A thread holds two values for each filter and pixel, and has 255 registers.
constexpr int FEATURE_BYTES = 384;
constexpr int HIDDEN_VALUES = 8;  // that it holds besides; with more, the compiler spills

template <class T, class Kernel> __global__ void __launch_bounds__(THREADS)
    run_halving(const Grid<T> grid, const Launch<T> launch, const Kernel halve) {
    const auto s = own_site<2>(grid, launch.blocks);
    if (s.z >= grid.size[0] || s.x >= grid.size[X]) return;
    for (int c = 0; c < grid.channels; ++c)
        s.store(halve.out, c, halve.mean(Index(s.image) * grid.channels + c, s.y, s.x));
}

// One thread's share of a band. Every thread of the block must call each function.
template <class T, class Network> struct Band {
    static constexpr int C = Network::channels;
    static constexpr int F = Network::filters;
    static constexpr int PIXELS = 4 * F * sizeof(T) <= FEATURE_BYTES ? 4 : 2;  // side by side, in each thread
    static constexpr int HIDDEN_AT_A_TIME = HIDDEN_VALUES / PIXELS;
    static constexpr int LANES = BAND_COLUMNS / PIXELS;
    static constexpr int TEAM = BAND_ROWS * LANES;
    static constexpr int WINDOW = PIXELS + 2 * REACH;
    static constexpr int ROWS_IN = BAND_ROWS + 2 * REACH;
    static constexpr int COLUMNS_IN = BAND_COLUMNS + 2 * REACH;

    struct alignas(16) Memory {
        union {  // each phase loads its own weights
            T analysis[C * TAPS][TAPS][F];
            T matrices[2][F][F];  // pooling, then mixing
            T synthesis[C * TAPS][F][TAPS];
        };
        union {
            T input[C][ROWS_IN][COLUMNS_IN];
            T spread[WINDOW][TEAM];  // what each thread's flux adds to one row
        };
    };

    Memory& memory;
    const Stage<T>& stage;
    int image, height, width;
    int top, left;  // of the band

    GD_INLINE int row() const { return threadIdx.x / LANES; }
    GD_INLINE int column() const { return threadIdx.x % LANES * PIXELS; }
    GD_INLINE bool exists(int y, int x) const { return y >= 0 && y < height && x >= 0 && x < width; }
    GD_INLINE Index offset(int c, int y, int x) const { return ((Index(image) * C + c) * height + y) * width + x; }

    // What the level above removes at a pixel.
    GD_INLINE T removed_above(int c, int y, int x) const {
        if (!stage.coarser) return 0;
        return enlarged(stage.coarser, Index(image) * C + c, height, width, y, x);
    }

    GD_INLINE void load(T* shared, const T* weights, int count) const {
        for (int i = threadIdx.x; i < count; i += TEAM) shared[i] = weights[i];
    }

    // Ku, of the image less what the level above removes.
    GD_INLINE void analyse(T (&response)[PIXELS][F]) const {
        load(&memory.analysis[0][0][0], stage.analysis, C * TAPS * TAPS * F);
        GD_ROLLED
        for (int i = threadIdx.x; i < C * ROWS_IN * COLUMNS_IN; i += TEAM) {
            const int c = i / (ROWS_IN * COLUMNS_IN);
            const int down = i / COLUMNS_IN % ROWS_IN;
            const int across = i % COLUMNS_IN;
            const int y = clamp(top - REACH + down, 0, height - 1);
            const int x = clamp(left - REACH + across, 0, width - 1);
            memory.input[c][down][across] = stage.u.data[offset(c, y, x)] - removed_above(c, y, x);
        }
        __syncthreads();
        GD_ROLLED
        for (int line = 0; line < C * TAPS; ++line) {
            const T* pixels = &memory.input[line / TAPS][row() + line % TAPS][column()];
            GD_UNROLL
            for (int dx = 0; dx < TAPS; ++dx) {
                GD_UNROLL
                for (int f = 0; f < F; ++f) {
                    GD_UNROLL
                    for (int p = 0; p < PIXELS; ++p) response[p][f] += memory.analysis[line][dx][f] * pixels[p + dx];
                }
            }
        }
        __syncthreads();
    }

    // Turns Ku into g Ku, which is 0 outside the image.
    GD_INLINE void gate(T (&response)[PIXELS][F]) const {
        load(&memory.matrices[0][0][0], stage.pooling, F * F);
        load(&memory.matrices[1][0][0], stage.mixing, F * F);
        const int y = top + row();
        const int x = left + column();
        T precision[PIXELS];
        GD_UNROLL
        for (int p = 0; p < PIXELS; ++p) {
            const bool varies = stage.precision && exists(y, x + p);
            precision[p] = varies ? enlarged(stage.precision, image, height, width, y, x + p) : T(1);
        }
        __syncthreads();
        T gates[PIXELS][F] = {};
        GD_ROLLED
        for (int first = 0; first < F; first += HIDDEN_AT_A_TIME) {
            T hidden[PIXELS][HIDDEN_AT_A_TIME] = {};
            GD_UNROLL
            for (int f = 0; f < F; ++f) {
                GD_UNROLL
                for (int p = 0; p < PIXELS; ++p) {
                    // Adding this zero stops the compiler from holding every square in a register.
                    const T energy = response[p][f] * response[p][f] + T(first / F);
                    GD_UNROLL
                    for (int h = 0; h < HIDDEN_AT_A_TIME; ++h)
                        hidden[p][h] += memory.matrices[0][f][first + h] * energy;
                }
            }
            GD_UNROLL
            for (int h = 0; h < HIDDEN_AT_A_TIME; ++h) {
                GD_UNROLL
                for (int p = 0; p < PIXELS; ++p) hidden[p][h] = edge_stop<T>(hidden[p][h] * precision[p]);
                GD_UNROLL
                for (int f = 0; f < F; ++f) {
                    GD_UNROLL
                    for (int p = 0; p < PIXELS; ++p) gates[p][f] += memory.matrices[1][first + h][f] * hidden[p][h];
                }
            }
        }
        GD_UNROLL
        for (int p = 0; p < PIXELS; ++p) {
            GD_UNROLL
            for (int f = 0; f < F; ++f) response[p][f] = exists(y, x + p) ? flux(response[p][f], gates[p][f]) : T(0);
        }
        __syncthreads();
    }

    GD_INLINE void load_synthesis() const {
        for (int i = threadIdx.x; i < F * TAPS * C * TAPS; i += TEAM) {
            const int source = i / (C * TAPS);
            memory.synthesis[i % (C * TAPS)][source / TAPS][source % TAPS] = stage.synthesis[i];
        }
        __syncthreads();
    }

    // Adds K' flux to one channel of the pixels REACH rows above this thread's own. What the band's last
    // rows add to the rows that the next band will finish goes into `ahead`.
    GD_INLINE void synthesise(const T (&fluxes)[PIXELS][F], int c, T (&removed)[PIXELS], T (&ahead)[PIXELS]) const {
        GD_ROLLED
        for (int dy = 0; dy < TAPS; ++dy) {
            T spread[WINDOW] = {};
            GD_UNROLL
            for (int f = 0; f < F; ++f) {
                GD_UNROLL
                for (int dx = 0; dx < TAPS; ++dx) {
                    GD_UNROLL
                    for (int p = 0; p < PIXELS; ++p)
                        spread[p + dx] += memory.synthesis[c * TAPS + dy][f][dx] * fluxes[p][f];
                }
            }
            GD_UNROLL
            for (int i = 0; i < WINDOW; ++i) memory.spread[i][threadIdx.x] = spread[i];
            __syncthreads();
            // At the strip's rim, the neighbours wrap round. Those sums are halo, and are not written.
            const unsigned source = threadIdx.x + TEAM - dy * LANES;
            GD_UNROLL
            for (int p = 0; p < PIXELS; ++p) {
                T sum = memory.spread[p + REACH][source % TEAM];
                if (p < REACH) sum += memory.spread[p + REACH + PIXELS][(source - 1) % TEAM];
                if (p >= PIXELS - REACH) sum += memory.spread[p + REACH - PIXELS][(source + 1) % TEAM];
                if (row() >= dy) removed[p] += sum;
                else ahead[p] += sum;
            }
            __syncthreads();
        }
    }

    GD_INLINE void write(int c, const T (&removed)[PIXELS]) const {
        const int y = top + row() - REACH;
        GD_UNROLL
        for (int p = 0; p < PIXELS; ++p) {
            const int x = left + column() + p;
            if (column() + p < REACH || column() + p >= BAND_COLUMNS - REACH || !exists(y, x)) continue;
            const Index at = offset(c, y, x);
            const T first = stage.start.data ? stage.start.data[at] : T(0);
            stage.out.data[at] = stage.result(stage.u.data[at], first, removed[p] + removed_above(c, y, x));
        }
    }
};

// `launch.parts` is the number of bands in a strip.
template <class T, class Given, class Network = typename KernelOf<Given>::Type>
__global__ void __launch_bounds__(Band<T, Network>::TEAM, 1)
    run_network(const Grid<T> grid, const Launch<T> launch, const Given given) {
    using Own = Band<T, Network>;
    __shared__ typename Own::Memory memory;
    const int image = blockIdx.x / launch.blocks;
    const int block = blockIdx.x % launch.blocks;
    const int columns_out = BAND_COLUMNS - 2 * REACH;
    const int rows_out = launch.parts * BAND_ROWS - 2 * REACH;
    const int across = (grid.size[X] + columns_out - 1) / columns_out;
    const int top = block / across * rows_out - REACH;
    const int left = block % across * columns_out - REACH;

    Own band{memory, for_image(given, image).stage, image, grid.size[1], grid.size[X], top, left};
    T carried[Own::C][Own::PIXELS] = {};
    GD_ROLLED
    for (int done = 0; done < launch.parts && band.top - REACH < band.height; ++done, band.top += BAND_ROWS) {
        T features[Own::PIXELS][Own::F] = {};
        band.analyse(features);
        band.gate(features);
        band.load_synthesis();
        GD_UNROLL
        for (int c = 0; c < Own::C; ++c) {
            T removed[Own::PIXELS];
            GD_UNROLL
            for (int p = 0; p < Own::PIXELS; ++p) {
                removed[p] = carried[c][p];
                carried[c][p] = 0;
            }
            band.synthesise(features, c, removed, carried[c]);
            if (done > 0 || band.row() >= 2 * REACH) band.write(c, removed);
        }
    }
}

}  // namespace gd
