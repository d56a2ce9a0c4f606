// The networks that filter squares of 2 x 2 pixels, on CUDA.
//
// A stage takes one launch for each part of it that reads its neighbours' results. Features pass from
// part to part through planes of scratch memory, which have a margin of one square. Each thread has a few
// squares, one above the other, so that a weight that it reads from shared memory serves them all.
#pragma once
#include "pixels.cuh"

#include "../learned.h"

namespace gd {

constexpr int STACKED_SQUARES = 4;
constexpr int OUTPUTS_AT_A_TIME = 12;
// How many blocks must fit a multiprocessor. For the newest cards, the compiler would spill to fit two.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ >= 1000
constexpr int SQUARE_BLOCKS = 1;
#else
constexpr int SQUARE_BLOCKS = 2;
#endif

// One thread's share of a stage. Every thread of the block must call each function.
template <class T, class Network> struct Stack {
    static constexpr int C = Network::channels;
    static constexpr int F = Network::filters;
    static constexpr int P = Network::pools;
    static constexpr int K = STACKED_SQUARES;
    static constexpr int WINDOW = C * SQUARE_TAPS * SQUARE_TAPS;
    static constexpr int MOST_INPUTS = WINDOW > 3 * F ? WINDOW : 3 * F;
    // The planes of scratch memory. Without rounds, the last three sets are not there.
    enum {
        PIXELS = 0,
        RESPONSES = 4 * C,
        FIRST_STOPS = RESPONSES + F,
        STOPS = FIRST_STOPS + P,
        SMOOTHED = STOPS + 2 * P
    };

    struct alignas(16) Memory {
        T weights[MOST_INPUTS * OUTPUTS_AT_A_TIME];
    };

    Memory& memory;
    const Stage<T>& stage;
    int image, height, width;
    int y, x;  // of the first square; the margin is at -1
    T* own;    // that square in the first plane
    int pitch;
    Index plane;

    GD_INLINE int rows() const { return (height + 1) / 2; }
    GD_INLINE int columns() const { return (width + 1) / 2; }
    GD_INLINE bool exists(int k) const { return y + k >= 0 && y + k < rows() && x >= 0 && x < columns(); }
    GD_INLINE T& at(int number, int k, int dx = 0) const { return own[number * plane + k * pitch + dx]; }
    GD_INLINE static int stops_after(int rounds) { return rounds ? STOPS + rounds % 2 * P : FIRST_STOPS; }

    GD_INLINE T removed_above(int c, int row, int column) const {
        if (!stage.coarser) return 0;
        return enlarged(stage.coarser, Index(image) * C + c, height, width, row, column);
    }

    // Brings some columns of a matrix into shared memory.
    template <int Block> GD_INLINE void load(const T* matrix, int inputs, int outputs, int first) const {
        __syncthreads();
        GD_ROLLED
        for (int i = threadIdx.x; i < inputs * Block; i += THREADS)
            memory.weights[i] = matrix[i / Block * outputs + first + i % Block];
        __syncthreads();
    }

    // finish(o, k, sum over i of matrix[i][o] * input(i, k)), for each square k.
    template <int Inputs, int Outputs, class Input, class Finish>
    GD_INLINE void multiply(const T* matrix, Input input, Finish finish) const {
        constexpr int BLOCK = Outputs < OUTPUTS_AT_A_TIME ? Outputs : OUTPUTS_AT_A_TIME;
        GD_ROLLED
        for (int first = 0; first < Outputs; first += BLOCK) {
            load<BLOCK>(matrix, Inputs, Outputs, first);
            T sums[BLOCK][K] = {};
            GD_ROLLED
            for (int pair = 0; pair < Inputs; pair += 2) {
                GD_UNROLL
                for (int n = 0; n < 2 * K; ++n) {
                    const T value = input(pair + n / K, n % K);
                    GD_UNROLL
                    for (int o = 0; o < BLOCK; ++o)
                        sums[o][n % K] += memory.weights[(pair + n / K) * BLOCK + o] * value;
                }
            }
            GD_UNROLL
            for (int n = 0; n < BLOCK * K; ++n) finish(first + n / K, n % K, sums[n / K][n % K]);
        }
    }

    // The pixels less what the level above removes. The image's edge repeats in the margin.
    GD_INLINE void load_pixels() const {
        GD_ROLLED
        for (int i = 0; i < 4 * C * K; ++i) {
            const int number = i / K;
            const int c = number / 4;
            const int row = clamp(2 * (y + i % K) + number / 2 % 2, 0, height - 1);
            const int column = clamp(2 * x + number % 2, 0, width - 1);
            const T pixel = stage.u.data[((Index(image) * C + c) * height + row) * width + column];
            at(PIXELS + number, i % K) = pixel - removed_above(c, row, column);
        }
    }

    // The filters' responses, and the first edge-stopping values. Both are 0 outside the image.
    GD_INLINE void analyse() const {
        const auto pixel = [&](int i, int k) {
            const int c = i / (SQUARE_TAPS * SQUARE_TAPS);
            const int dy = i / SQUARE_TAPS % SQUARE_TAPS;
            const int dx = i % SQUARE_TAPS;
            return at(PIXELS + 4 * c + dy % 2 * 2 + dx % 2, k + dy / 2 - 1, dx / 2 - 1);
        };
        multiply<WINDOW, F>(stage.analysis, pixel,
                            [&](int f, int k, T sum) { at(RESPONSES + f, k) = exists(k) ? sum : T(0); });
        T precision[K];
        GD_UNROLL
        for (int k = 0; k < K; ++k) {
            const bool varies = stage.precision && exists(k);
            precision[k] = varies ? stage.precision[(Index(image) * rows() + y + k) * columns() + x] : T(1);
        }
        multiply<F, P>(
            stage.pooling, [&](int f, int k) { return square(at(RESPONSES + f, k)); },
            [&](int p, int k, T sum) { at(FIRST_STOPS + p, k) = exists(k) ? edge_stop<T>(sum * precision[k]) : T(0); });
    }

    // One round, in which each square's edge-stopping values take in their neighbours'.
    GD_INLINE void smooth(int round) const {
        const int before = stops_after(round);
        const int after = stops_after(round + 1);
        GD_ROLLED
        for (int p = 0; p < P; ++p) {
            GD_UNROLL
            for (int k = 0; k < K; ++k) {
                T sum = T(-MIDDLE_STOP);
                GD_UNROLL
                for (int i = 0; i < NEIGHBOURS; ++i)
                    sum += stage.smoothing[(round * NEIGHBOURS + i) * P + p] * at(before + p, k + i / 3 - 1, i % 3 - 1);
                at(SMOOTHED + p, k) = exists(k) ? sum : T(0);
            }
        }
        multiply<P, P>(
            stage.coupling + round * P * P, [&](int p, int k) { return at(SMOOTHED + p, k); },
            [&](int p, int k, T sum) { at(after + p, k) = at(before + p, k) + at(FIRST_STOPS + p, k) * sum; });
    }

    // Turns Ku into g Ku.
    GD_INLINE void gate() const {
        multiply<P, F>(
            stage.mixing, [&](int p, int k) { return at(stops_after(Network::rounds) + p, k); },
            [&](int f, int k, T sum) { at(RESPONSES + f, k) = flux(at(RESPONSES + f, k), sum); });
    }

    // Writes one channel of the result. A square's flux reaches the squares above and below it too.
    GD_INLINE void synthesise(int c) const {
        constexpr int OUTPUTS = 2 * SQUARE_TAPS;
        load<OUTPUTS>(stage.synthesis, 3 * F, C * OUTPUTS, c * OUTPUTS);
        T sums[K][4] = {};
        GD_ROLLED
        for (int f = 0; f < F; ++f) {
            GD_UNROLL
            for (int n = 0; n < 3 * (K + 2); ++n) {
                const int tap = n / (K + 2);
                const int source = n % (K + 2) - 1;
                const T value = at(RESPONSES + f, source, 1 - tap);
                GD_UNROLL
                for (int o = 0; o < OUTPUTS; ++o) {
                    const int k = source + o / 4 - 1;
                    if (k >= 0 && k < K) sums[k][o % 4] += memory.weights[(3 * f + tap) * OUTPUTS + o] * value;
                }
            }
        }
        GD_UNROLL
        for (int n = 0; n < 4 * K; ++n) {
            const int row = 2 * y + n / 2;
            const int column = 2 * x + n % 2;
            if (!exists(n / 4) || row >= height || column >= width) continue;
            const Index place = ((Index(image) * C + c) * height + row) * width + column;
            const T first = stage.start.data ? stage.start.data[place] : T(0);
            const T removed = sums[n / 4][n % 4] + removed_above(c, row, column);
            stage.out.data[place] = stage.result(stage.u.data[place], first, removed);
        }
    }
};

// `launch.parts` says which part runs. The blocks of an image cover its planes exactly, and backend/cuda.py
// leaves a spare plane before the first and after the last, so that the margin's neighbours can be read.
template <class T, class Given> __global__ void __launch_bounds__(THREADS, SQUARE_BLOCKS)
    run_squares(const Grid<T> grid, const Launch<T> launch, const Given given) {
    using Network = typename KernelOf<Given>::Type;
    using Own = Stack<T, Network>;
    __shared__ typename Own::Memory memory;
    const int image = blockIdx.x / launch.blocks;
    const int block = blockIdx.x % launch.blocks;
    const int across = ((grid.size[X] + 1) / 2 + 2 + WARP - 1) / WARP;
    const int row = (block / across * ROWS + threadIdx.x / WARP) * STACKED_SQUARES;
    const int column = block % across * WARP + threadIdx.x % WARP;
    const int pitch = across * WARP;
    const Index plane = Index(launch.blocks) * THREADS * STACKED_SQUARES;
    const int planes = Network::rounds ? Own::SMOOTHED + Own::P : Own::STOPS;
    T* const first = launch.factors + (1 + Index(image) * planes) * plane + Index(row) * pitch + column;
    const Stage<T>& stage = for_image(given, image).stage;
    const Own stack{memory, stage, image, grid.size[1], grid.size[X], row - 1, column - 1, first, pitch, plane};

    const int part = launch.parts;
    if (part == 0) return stack.load_pixels();
    if (part == Network::rounds + 2) {
        GD_ROLLED
        for (int c = 0; c < Own::C; ++c) stack.synthesise(c);
        return;
    }
    if (part == 1) stack.analyse();
    else if constexpr (Network::rounds > 0) stack.smooth(part - 2);
    if (part == Network::rounds + 1) stack.gate();
}

}  // namespace gd
