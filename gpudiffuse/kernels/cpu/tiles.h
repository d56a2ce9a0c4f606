// The learned method on the CPU, in tiles that stay in the second-level cache.
//
// A tile is flattened, margins and all, so a filter tap is a fixed offset and narrow images fill
// SIMD vectors as well as wide ones. Its features are made a short run at a time, in the first level.
#pragma once
#include <stdexcept>

#include "products.h"
#include "rows.h"
#include "../learned.h"

namespace gd {

template <class T> void run_halving(const Grid<T>& grid, const Halve<T>& halve, Launch launch) {
    for_rows(grid, launch, [grid, halve](const RowPlace<T>& row, auto&) {
        constexpr int W = LANES<T>;
        for (int c = 0; c < grid.channels; ++c) {
            const Index plane = Index(row.image) * grid.channels + c;
            T* const out = halve.out.data + plane * row.plane + row.offset;
            const T* top = halve.fine + (plane * halve.height + 2 * row.y) * halve.width;
            const T* bottom = 2 * row.y + 1 < halve.height ? top + halve.width : top;
            int x = 0;
            for (; 2 * (x + W) <= halve.width; x += W) {
                const auto left = load(top + 2 * x) + load(bottom + 2 * x);
                const auto right = load(top + 2 * x + W) + load(bottom + 2 * x + W);
                store(out + x, T(0.25) * pair_sums(left, right, std::make_index_sequence<W>{}));
            }
            for (; x < grid.size[X]; ++x) out[x] = halve.mean(plane, row.y, x);
        }
    });
}

template <class T, class Network> class Tile {
    using V = Vector<T>;
    static constexpr int C = Network::channels;
    static constexpr int F = Network::filters;
    static constexpr int W = LANES<T>;
    static constexpr int FILTERS_AT_ONCE = F % 6 ? 5 : 6;  // their sums fill the registers
    static_assert(F % FILTERS_AT_ONCE == 0);
    // Each run of flux is preceded by the end of the run before, which spreads into it.
    static constexpr int RUN = 4 * CACHE_LINE / sizeof(T);
    static constexpr int PAD = CACHE_LINE / sizeof(T);
    static constexpr int STRIDE = PAD + RUN;

    const Stage<T>& stage;
    const int image, height, width;      // of the whole image
    const int top, left, rows, columns;  // of the tile
    // The positions whose flux reaches the tile, and the buffers that extend REACH beyond them.
    const int flux_top = std::max(0, top - REACH);
    const int flux_rows = std::min(height, top + rows + REACH) - flux_top;
    const int flux_left = std::max(0, left - REACH);
    const int flux_columns = std::min(width, left + columns + REACH) - flux_left;
    const int pitch = flux_columns + 2 * REACH;
    const int positions = flux_rows * pitch;
    const int plane = int(pieces(positions + 2 * REACH * pitch + 2 * STRIDE, W)) * W;
    T* const input = scratch<T>((2 * C + 2) * plane + 3 * F * STRIDE + 2 * pitch + 8 * W);
    T* const removed = input + C * plane;
    T* const present = removed + C * plane;
    T* const precisions = present + plane;
    T* const fluxes = precisions + plane;
    T* const energies = fluxes + F * STRIDE;
    T* const stops = energies + F * STRIDE;
    T* const line = stops + F * STRIDE;

    Index offset(int c, int y) const { return ((Index(image) * C + c) * height + y) * width; }

    // Row y of one plane of the level above, at twice its resolution, for the columns [begin, end).
    void enlarge(const T* planes, Index index, int y, int begin, int end, T* out) const {
        const int coarse_height = (height + 1) / 2;
        const int coarse_width = (width + 1) / 2;
        const T* const base = planes + index * coarse_height * coarse_width;
        const T* const nearer = base + Index(y / 2) * coarse_width;
        const T* const other = base + Index(farther(y, coarse_height)) * coarse_width;
        const int first = begin / 2;
        const int count = (end + 1) / 2 - first;
        T* const blend = line + 1;  // the two coarse rows, mixed
        T* const fine = blend + count + W + 1;
        for (int i = 0; i < count; i += W) {
            const Lanes<T> lanes(0, std::min(W, count - i));
            store(blend + i, interpolate<T>(lanes.load(nearer + first + i, V{}), lanes.load(other + first + i, V{})));
        }
        for (const int i : {-1, count}) {
            const int x = clamp(first + i, 0, coarse_width - 1);
            blend[i] = interpolate<T>(nearer[x], other[x]);
        }
        for (int i = 0; i < count; i += W) {
            V even = interpolate<T>(load(blend + i), load(blend + i - 1));
            V odd = interpolate<T>(load(blend + i), load(blend + i + 1));
            interleave(even, odd, std::make_index_sequence<W>{});
            store(fine + 2 * i, even);
            store(fine + 2 * i + W, odd);
        }
        std::copy_n(fine + begin % 2, end - begin, out);
    }

    // Loads the tile less what the level above removes, and repeats the image's edge beyond it.
    void fill() const {
        std::fill(removed, energies, T(0));
        for (int y = 0; y < flux_rows; ++y) {
            std::fill_n(present + y * pitch, flux_columns, T(1));
            if (stage.precision)
                enlarge(stage.precision, image, flux_top + y, flux_left, flux_left + flux_columns,
                        precisions + y * pitch);
        }
        const int first = flux_left - REACH;
        const int begin = std::max(0, first);
        const int end = std::min(width, first + pitch);
        for (int c = 0; c < C; ++c) {
            for (int row = 0; row < flux_rows + 2 * REACH; ++row) {
                const int y = clamp(flux_top - REACH + row, 0, height - 1);
                const int here = c * plane + row * pitch - first;
                if (stage.coarser) enlarge(stage.coarser, Index(image) * C + c, y, begin, end, removed + here + begin);
                for (int x = begin; x < end; x += W) {
                    const Lanes<T> lanes(0, std::min(W, end - x));
                    store(input + here + x,
                          lanes.load(stage.u.data + offset(c, y) + x, V{}) - load(removed + here + x));
                }
                for (int x = first; x < begin; ++x) input[here + x] = input[here + begin];
                for (int x = end; x < first + pitch; ++x) input[here + x] = input[here + end - 1];
            }
            std::fill(input + c * plane + positions + 2 * REACH * pitch, input + (c + 1) * plane, T(0));
        }
    }

    // Adds the divergence of the flux to `removed`.
    void diffuse() const {
        // Where each input of the four products lies, from a position.
        int window[C * TAPS * TAPS], features[F], spread[F * TAPS];
        for (int i = 0; i < C * TAPS * TAPS; ++i)
            window[i] = i / (TAPS * TAPS) * plane + i / TAPS % TAPS * pitch + i % TAPS;
        for (int f = 0; f < F; ++f) features[f] = f * STRIDE;
        for (int i = 0; i < F * TAPS; ++i) spread[i] = i / TAPS * STRIDE - i % TAPS;
        T* const z = fluxes + PAD;  // a filter's response, and then its flux
        T* const energy = energies;
        T* const stop = stops;
        const T* const exists = present;
        const T* const precision = stage.precision ? precisions : present;
        for (int start = 0; start < positions; start += RUN) {
            const int length = std::min<int>(RUN, pieces(positions - start, GRANULE<T>) * GRANULE<T>);
            multiply<FILTERS_AT_ONCE>(stage.analysis, input + start, window, C * TAPS * TAPS, F, length,
                                      [=](int f, int x, V sum) GD_LAMBDA {
                                          sum *= load(exists + start + x);
                                          store(z + f * STRIDE + x, sum);
                                          store(energy + f * STRIDE + x, square(sum));
                                      });
            multiply<FILTERS_AT_ONCE>(stage.pooling, energy, features, F, F, length,
                                      [=](int f, int x, V sum) GD_LAMBDA {
                                          store(stop + f * STRIDE + x, edge_stop<T>(sum * load(precision + start + x)));
                                      });
            multiply<FILTERS_AT_ONCE>(stage.mixing, stop, features, F, F, length, [=](int f, int x, V sum) GD_LAMBDA {
                store(z + f * STRIDE + x, flux(load(z + f * STRIDE + x), sum));
            });
            T* const target = removed + start;
            multiply<TAPS>(stage.synthesis, z, spread, F * TAPS, C * TAPS, length,
                           [&, target](int o, int x, V sum) GD_LAMBDA {
                               T* const to = target + window[o * TAPS] + x;
                               store(to, load(to) + sum);
                           });
            for (int f = 0; f < F; ++f) std::copy_n(z + f * STRIDE + length - PAD, PAD, z + f * STRIDE - PAD);
        }
    }

    void write() const {
        for (int c = 0; c < C; ++c) {
            for (int y = top; y < top + rows; ++y) {
                const T* const from = removed + c * plane + (y - flux_top + REACH) * pitch + (left - flux_left + REACH);
                for (int x = 0; x < columns; x += W) {
                    const Lanes<T> lanes(0, std::min(W, columns - x));
                    const Index at = offset(c, y) + left + x;
                    const V first = stage.start.data ? lanes.load(stage.start.data + at, V{}) : V{};
                    lanes.store(stage.out.data + at,
                                stage.result(lanes.load(stage.u.data + at, V{}), first, load(from + x)));
                }
            }
        }
    }

  public:
    Tile(const Stage<T>& stage, int image, int height, int width, int top, int left, int rows, int columns)
        : stage(stage),
          image(image),
          height(height),
          width(width),
          top(top),
          left(left),
          rows(rows),
          columns(columns) {}

    void run() const {
        fill();
        diffuse();
        write();
    }
};

template <class T, class Network> void run_network(const Grid<T>& grid, const Network& network, Launch launch) {
    // Python checked the size against the header, which may have changed since this was built.
    if (network.stage.filters != Network::filters) throw std::length_error("the network has another size");
    const int height = grid.size[1];
    const int width = grid.size[X];
    // Tiles are of even size, and no larger than this.
    constexpr int MOST_ROWS = 128;
    constexpr int MOST_COLUMNS = Network::channels > 1 ? 128 : 256;
    const int rows = int(pieces(height, pieces(height, MOST_ROWS)));
    const int columns = int(pieces(width, pieces(width, MOST_COLUMNS)));
    const Index across = pieces(width, columns);
    for_items(grid, pieces(height, rows) * across, launch, [&](int image, Index item) {
        const int top = int(item / across) * rows;
        const int left = int(item % across) * columns;
        const int own_rows = std::min(rows, height - top);
        const int own_columns = std::min(columns, width - left);
        Tile<T, Network>(network.stage, image, height, width, top, left, own_rows, own_columns).run();
        return Totals<Vector<T>>{};
    });
}

}  // namespace gd
