// The networks that filter squares of 2 x 2 pixels, on the CPU.
//
// A thread goes down a strip of the image, one row of squares at a time. The left and right pixels of
// the squares are held apart, so that a filter tap is a fixed offset. Each later part of the stage
// works a row behind the one before, since it looks one row ahead. So few rows are held that they stay in cache.
#pragma once
#include <stdexcept>

#include "rows.h"
#include "../learned.h"

namespace gd {

// finish(o, x, sum over rows and their taps of weights[row][tap][o] * rows[row][offset(tap) + x]), at Span vectors.
template <int Outputs, int Span, int Taps, class T, class Row, class Offset, class Finish>
GD_INLINE void weigh_vectors(const T* weights, int rows, Row row, Offset offset, int x, Finish finish) {
    constexpr int FULL_BLOCK = GD_BYTES == 64 || Span == 1 ? 12 : 6;  // sums that fill the registers
    constexpr int BLOCK = Outputs % FULL_BLOCK ? FULL_BLOCK * 2 / 3 : FULL_BLOCK;
    static_assert(Outputs % BLOCK == 0);
    for (int first = 0; first < Outputs; first += BLOCK) {
        Vector<T> sums[BLOCK][Span] = {};
        const T* w = weights + first;
        GD_ROLLED
        for (int r = 0; r < rows; ++r) {
            const T* const from = row(r) + x;
            GD_UNROLL
            for (int tap = 0; tap < Taps; ++tap, w += Outputs) {
                Vector<T> in[Span];
                GD_UNROLL
                for (int v = 0; v < Span; ++v) in[v] = load(from + offset(tap) + v * LANES<T>);
                GD_UNROLL
                for (int k = 0; k < BLOCK * Span; ++k) sums[k / Span][k % Span] += w[k / Span] * in[k % Span];
            }
        }
        GD_UNROLL
        for (int k = 0; k < BLOCK * Span; ++k)
            finish(first + k / Span, x + k % Span * LANES<T>, sums[k / Span][k % Span]);
    }
}

template <class T, class Network> class Strip {
    using V = Vector<T>;
    static constexpr int C = Network::channels;
    static constexpr int F = Network::filters;
    static constexpr int P = Network::pools;
    static constexpr int ROUNDS = Network::rounds;
    static constexpr int W = LANES<T>;

  public:
    static constexpr int HALO = ROUNDS + 1;  // in squares
    static constexpr int MOST_SQUARES = 128;

  private:
    // Rows are followed by a margin, which is also that before the next one.
    static constexpr int MARGIN = CACHE_LINE / sizeof(T);
    static constexpr int PITCH = MOST_SQUARES + MARGIN;
    static constexpr int PIXEL_ROWS = SQUARE_TAPS + 2 * ROUNDS;
    static constexpr int FEATURE_ROWS = ROUNDS + 1;
    static constexpr int STOP_ROWS = ROUNDS ? 4 : 1;
    static constexpr int ROWS_HELD = 4 * C * PIXEL_ROWS + FEATURE_ROWS * (F + STOP_ROWS * P) + F + 4;

    const Stage<T> stage;
    const int image, height, width;  // in pixels
    const int rows = (height + 1) / 2;
    const int columns = (width + 1) / 2;
    const int left, right;  // the squares that are written
    const int begin = std::max(0, left - HALO);
    const int count = std::min(columns, right + HALO) - begin;

    T* const inputs = scratch<T>(ROWS_HELD * PITCH + MARGIN) + MARGIN;
    T* const removals = inputs + 2 * C * PIXEL_ROWS * PITCH;
    T* const responses = removals + 2 * C * PIXEL_ROWS * PITCH;
    T* const stops = responses + FEATURE_ROWS * F * PITCH;
    T* const spare = stops + FEATURE_ROWS * STOP_ROWS * P * PITCH;
    T* const present = spare + F * PITCH;
    T* const precisions = present + PITCH;
    T* const blend = precisions + PITCH;

    // Each buffer is a ring of rows. A row of pixels has its left ones, and then its right ones.
    GD_INLINE static int pixel_row(int c, int y) {
        return (c * PIXEL_ROWS + (y + PIXEL_ROWS) % PIXEL_ROWS) * 2 * PITCH;
    }
    GD_INLINE T* response(int y) const { return responses + y % FEATURE_ROWS * F * PITCH; }
    GD_INLINE T* stop(int round, int y) const {
        return stops + (round * STOP_ROWS + (y + STOP_ROWS) % STOP_ROWS) * P * PITCH;
    }
    GD_INLINE Index offset(int c, int y) const { return ((Index(image) * C + c) * height + y) * width; }

    // Loads a vector of a row of which only `available` values may be read.
    GD_INLINE static V load_up_to(const T* from, int available) {
        if (available >= W) return load(from);
        return Lanes<T>(0, std::max(available, 0)).load(from, V{});
    }

    template <int Outputs, int Taps, class Row, class Offset, class Finish>
    GD_INLINE void weigh(const T* weights, int inputs, Row row, Offset offset, Finish finish) const {
        int x = 0;
        for (; x + W < count; x += 2 * W) weigh_vectors<Outputs, 2, Taps>(weights, inputs, row, offset, x, finish);
        if (x < count) weigh_vectors<Outputs, 1, Taps>(weights, inputs, row, offset, x, finish);
    }

    // The product of a matrix and the features of a row.
    template <int Inputs, int Outputs, class Finish>
    GD_INLINE void across(const T* matrix, const T* features, Finish finish) const {
        constexpr int AT_ONCE = 4;
        weigh<Outputs, AT_ONCE>(
            matrix, Inputs / AT_ONCE, [=](int r) GD_LAMBDA { return features + r * AT_ONCE * PITCH; },
            [](int tap) GD_LAMBDA { return tap * PITCH; }, finish);
    }

    // Sets a row of `removals` to what the level above removes, for the squares [first, last).
    void enlarge(int c, int y, int first, int last, T* removed) const {
        const T* const base = stage.coarser + (Index(image) * C + c) * rows * columns;
        const T* const nearer = base + Index(y / 2) * columns;
        const T* const other = base + Index(farther(y, rows)) * columns;
        T* const mixed = blend + MARGIN - first;
        for (int i = first; i < last; i += W)
            store(mixed + i, interpolate<T>(load_up_to(nearer + i, columns - i), load_up_to(other + i, columns - i)));
        for (const int i : {first - 1, last}) {
            const int x = clamp(i, 0, columns - 1);
            mixed[i] = interpolate<T>(nearer[x], other[x]);
        }
        for (int i = first; i < last; i += W) {
            store(removed + i, interpolate<T>(load(mixed + i), load(mixed + i - 1)));
            store(removed + PITCH + i, interpolate<T>(load(mixed + i), load(mixed + i + 1)));
        }
    }

    // Loads a row of pixels less what the level above removes. The image's edge repeats beyond it.
    void load_pixels(int c, int wanted) const {
        const int y = clamp(wanted, 0, height - 1);
        const int first = std::max(0, begin - 1);
        const int last = std::min(columns, begin + count + 1);
        T* const input = inputs + pixel_row(c, wanted) - begin;
        T* const removed = removals + pixel_row(c, wanted) - begin;
        if (stage.coarser) enlarge(c, y, first, last, removed);
        else std::fill_n(removed + begin - 1, 2 * PITCH, T(0));
        const T* const pixels = stage.u.data + offset(c, y);
        for (int i = first; i < last; i += W) {
            V even = load_up_to(pixels + 2 * i, width - 2 * i);
            V odd = load_up_to(pixels + 2 * i + W, width - 2 * i - W);
            deinterleave(even, odd, std::make_index_sequence<W>{});
            store(input + i, even - load(removed + i));
            store(input + PITCH + i, odd - load(removed + PITCH + i));
        }
        if (begin == 0) input[-1] = input[PITCH - 1] = input[0];
        if (last < columns) return;
        if (width % 2) input[PITCH + columns - 1] = input[columns - 1];
        if (begin + count == columns) input[columns] = input[PITCH + columns] = input[PITCH + columns - 1];
    }

    // The filters' responses, and the first edge-stopping values.
    void analyse(int y) const {
        const T* lines[C * SQUARE_TAPS];
        for (int i = 0; i < C * SQUARE_TAPS; ++i)
            lines[i] = inputs + pixel_row(i / SQUARE_TAPS, 2 * y - REACH + i % SQUARE_TAPS);
        T* const z = response(y);
        T* const energy = spare;
        const T* const exists = present;
        weigh<F, SQUARE_TAPS>(
            stage.analysis, C * SQUARE_TAPS, [&](int r) GD_LAMBDA { return lines[r]; },
            [](int dx) GD_LAMBDA { return dx % 2 * PITCH + dx / 2 - 1; },
            [=](int f, int x, V sum) GD_LAMBDA {
                sum = load(exists + x) > V{} ? sum : V{};
                store(z + f * PITCH + x, sum);
                store(energy + f * PITCH + x, square(sum));
            });
        if (stage.precision)
            std::copy_n(stage.precision + (Index(image) * rows + y) * columns + begin, count, precisions);
        const T* const precision = precisions;
        T* const first = stop(0, y);
        across<F, P>(stage.pooling, energy, [=](int p, int x, V sum) GD_LAMBDA {
            const V value = edge_stop<T>(sum * load(precision + x));
            store(first + p * PITCH + x, ROUNDS ? value * load(exists + x) : value);
        });
    }

    // One round, in which each square's edge-stopping values take in their neighbours'.
    void smooth(int round, int y) const {
        T* const smoothed = spare;
        for (int p = 0; p < P; ++p) {
            const T* const lines[] = {stop(round, y - 1) + p * PITCH, stop(round, y) + p * PITCH,
                                      stop(round, y + 1) + p * PITCH};
            V weights[NEIGHBOURS];
            GD_UNROLL
            for (int i = 0; i < NEIGHBOURS; ++i)
                weights[i] = splat<V>(stage.smoothing[(round * NEIGHBOURS + i) * P + p]);
            for (int x = 0; x < count; x += W) {
                V sums[] = {splat<V>(T(-MIDDLE_STOP)), V{}, V{}};
                GD_UNROLL
                for (int i = 0; i < NEIGHBOURS; ++i) sums[i / 3] += weights[i] * load(lines[i / 3] + x + i % 3 - 1);
                store(smoothed + p * PITCH + x, sums[0] + sums[1] + sums[2]);
            }
        }
        const T* const first = stop(0, y);
        const T* const before = stop(round, y);
        T* const after = stop(round + 1, y);
        across<P, P>(stage.coupling + round * P * P, smoothed, [=](int p, int x, V sum) GD_LAMBDA {
            const int at = p * PITCH + x;
            store(after + at, load(before + at) + load(first + at) * sum);
        });
    }

    // Adds the divergence of a row's flux to `removals`.
    void synthesise(int y) const {
        T* const z = response(y);
        across<P, F>(stage.mixing, stop(ROUNDS, y), [=](int f, int x, V sum) GD_LAMBDA {
            store(z + f * PITCH + x, flux(load(z + f * PITCH + x), sum));
        });
        constexpr int OUTPUTS = C * SQUARE_TAPS * 2;
        T* targets[OUTPUTS / 2];
        for (int i = 0; i < OUTPUTS / 2; ++i)
            targets[i] = removals + pixel_row(i / SQUARE_TAPS, 2 * y - REACH + i % SQUARE_TAPS);
        weigh<OUTPUTS, 3>(
            stage.synthesis, F, [=](int f) GD_LAMBDA { return z + f * PITCH; },
            [](int tap) GD_LAMBDA { return 1 - tap; },
            [&](int o, int x, V sum) GD_LAMBDA {
                T* const to = targets[unsigned(o) / 2] + unsigned(o) % 2 * PITCH + x;
                store(to, load(to) + sum);
            });
    }

    void write(int c, int y) const {
        const T* const removed = removals + pixel_row(c, y) - begin;
        const int end = std::min(width, 2 * right);
        for (int i = left; i < right; i += W) {
            V halves[] = {load(removed + i), load(removed + PITCH + i)};
            interleave(halves[0], halves[1], std::make_index_sequence<W>{});
            GD_UNROLL
            for (int half = 0; half < 2; ++half) {
                const int x = 2 * i + half * W;
                const Index at = offset(c, y) + x;
                V result = halves[half];
                if (stage.start.data) {
                    const V first = load_up_to(stage.start.data + at, end - x);
                    result = stage.result(load_up_to(stage.u.data + at, end - x), first, result);
                }
                if (x + W <= end) store(stage.out.data + at, result);
                else if (x < end) Lanes<T>(0, end - x).store(stage.out.data + at, result);
            }
        }
    }

    // What is read beside a row must be zero, and what is read past its last square must be finite.
    void clear_margins() const {
        const int used = int(pieces(count, W)) * W;
        for (int row = 0; row < ROWS_HELD; ++row) {
            inputs[row * PITCH - 1] = 0;
            store(inputs + row * PITCH + used, V{});
        }
        for (int x = 0; x < used; ++x) present[x] = precisions[x] = x < count;
    }

    void clear_stops(int round, int y) const {
        for (int p = 0; p < P; ++p) std::fill_n(stop(round, y) + p * PITCH, pieces(count, W) * W, T(0));
    }

  public:
    Strip(const Stage<T>& stage, int image, int height, int width, int left, int right)
        : stage(stage), image(image), height(height), width(width), left(left), right(right) {}

    // Writes the rows of squares [top, bottom).
    void run(int top, int bottom) const {
        const int first = std::max(0, top - HALO);
        const int last = std::min(rows, bottom + HALO);
        clear_margins();
        for (int round = 0; round < ROUNDS; ++round) clear_stops(round, first - 1);
        for (int y = first - 2; y <= bottom + ROUNDS; ++y) {
            for (int i = 0; i < 2 * C && y < last; ++i) load_pixels(i / 2, 2 * y + 2 + i % 2);
            if (y >= first && y < last) analyse(y);
            for (int round = 0; round < ROUNDS; ++round) {
                const int row = y - round - 1;
                if (row + 1 == last) clear_stops(round, last);
                if (row >= first && row < last) smooth(round, row);
            }
            const int gated = y - ROUNDS;
            if (gated >= std::max(first, top - 1) && gated < last) synthesise(gated);
            for (int i = 0; i < 2 * C && gated > top; ++i)
                if (2 * gated - 2 + i % 2 < height) write(i / 2, 2 * gated - 2 + i % 2);
        }
    }
};

template <class T, class Network> void run_squares(const Grid<T>& grid, const Network& network, Launch launch) {
    using Own = Strip<T, Network>;
    if (network.stage.filters != Network::filters) throw std::length_error("the network has another size");
    const int height = grid.size[1];
    const int width = grid.size[X];
    const int rows = (height + 1) / 2;
    const int columns = (width + 1) / 2;
    constexpr int MOST_ROWS = 64 * Own::HALO;
    const int tall = int(pieces(rows, pieces(rows, MOST_ROWS)));
    const int wide = columns <= Own::MOST_SQUARES ? columns : Own::MOST_SQUARES - 2 * Own::HALO;
    const Index across = pieces(columns, wide);
    for_items(grid, pieces(rows, tall) * across, launch, [&](int image, Index item) {
        const int top = int(item / across) * tall;
        const int left = int(item % across) * wide;
        Own(network.stage, image, height, width, left, std::min(columns, left + wide))
            .run(top, std::min(rows, top + tall));
        return Totals<Vector<T>>{};
    });
}

}  // namespace gd
