// The Thomas algorithm on many lines at once, one line to a SIMD lane.
#pragma once
#include "rows.h"

namespace gd {

// A copy of the system, from which the compiler can see what is fixed.
template <bool Usual, class System> GD_INLINE System with_axis(System system, int axis) {
    system.axis = axis;
    return fixed<Usual>(system);
}

constexpr int NARROW_STRIP_BYTES = 1024;

// Wide strips keep the prefetcher fed, but there must be one for each thread. The totals of a line system are a
// peak and a sum of zeros, so they do not depend on the width.
template <class T> int strip_width(const Grid<T>& grid, int length, int threads) {
    constexpr int WIDEST_BYTES = 4096;
    constexpr Index MOST_PIXELS = 1 << 21;  // bounds the scratch memory
    const int columns = grid.size[X];
    const Index planes = grid.plane() / columns / length * grid.channels * grid.batch;
    int width = WIDEST_BYTES / sizeof(T);
    const auto leaves_threads_idle = [&] {
        const Index strips = planes * pieces(columns, width);
        return strips < 4 * threads && strips % threads;
    };
    while (width * sizeof(T) > NARROW_STRIP_BYTES && leaves_threads_idle()) width /= 2;
    while (width > LANES<T> && (width >= 2 * columns || Index(width) * length > MOST_PIXELS)) width /= 2;
    const Index even_share = pieces(columns, pieces(columns, width));
    return int(pieces(even_share, LANES<T>)) * LANES<T>;
}

// Lines across rows: neighbouring lines are neighbours in memory, so a strip of columns is swept.
template <bool Usual, class T, class System>
void solve_strided(const Grid<T>& shared_grid, const System& shared, Launch launch) {
    using V = Vector<T>;
    const int axis = shared.axis != 0;  // as written, the compiler knows that it is not X
    const int n = shared_grid.size[axis];
    const int others = shared_grid.size[1 - axis];
    const int nx = shared_grid.size[X];
    const int width = strip_width(shared_grid, n, launch.threads);
    const int rows_ahead = width * sizeof(T) > NARROW_STRIP_BYTES ? 1 : 2;  // that are prefetched
    const Index strips = pieces(nx, width);
    for_items(shared_grid, strips * others * shared_grid.channels, launch, [&](int image, Index item) {
        const Grid<T> grid = shared_grid;
        const System system = with_axis<Usual>(shared, axis);
        const int begin = int(item % strips) * width;
        const int end = std::min(nx, begin + width);
        const int other = int(item / strips % others);
        const int channel = int(item / strips / others);
        const auto place = [&](int i, int direction) GD_LAMBDA {
            RowPlace<T> row(grid, image, axis ? other : i, axis ? i : other);
            row.ahead = rows_ahead * row.step[axis][direction + 1];
            return row;
        };
        const Index pitch = 2 * width;
        T* const factors = scratch<T>(pitch * (n + 2)) + pitch;  // (upper, rhs) pairs of vectors
        std::fill_n(factors - pitch, pitch, T(0));
        std::fill_n(factors + n * pitch, pitch, T(0));
        // Eliminate forwards.
        for (int i = 0; i < n; ++i) {
            walk<3, !Usual, true>(grid, place(i, 1), begin, end, [&](const auto& s) GD_LAMBDA {
                T* const here = factors + i * pitch + 2 * (s.x - begin);
                __builtin_prefetch(here + rows_ahead * pitch, 1, 2);
                const Equation<V> e = system.equation(s, channel);
                const V pivot = T(1) / (e.diagonal - e.lower * load(here - pitch));
                store(here, e.upper * pivot);
                store(here + LANES<T>, (e.rhs - e.lower * load(here - pitch + LANES<T>)) * pivot);
            });
        }
        // Substitute back.
        Totals<V> totals{};
        for (int i = n - 1; i >= 0; --i) {
            walk<3, false, true>(grid, place(i, -1), begin, end, [&](const auto& s) GD_LAMBDA {
                T* const here = factors + i * pitch + 2 * (s.x - begin);
                __builtin_prefetch(here - rows_ahead * pitch, 0, 2);
                T* const solved = factors + n * pitch + 2 * (s.x - begin);
                const V solution = load(here + LANES<T>) - load(here) * load(solved);
                store(solved, solution);
                s.add(totals, system.accept(s, channel, solution));
            });
        }
        return totals;
    });
}

// A band of equations with unit diagonals. For each run of LANES columns it holds three square
// blocks (lower, upper, rhs), each with one vector per row; the solution replaces the rhs.
template <class T> struct Band {
    using V = Vector<T>;
    static constexpr int W = LANES<T>;
    V* blocks;
    int height;  // W, or 1 for a lone line

    enum { LOWER, UPPER, RHS };

    GD_INLINE V& entry(int x, int part, int row) const {
        return blocks[Index(unsigned(x) / W) * (3 * height + 1) + part * height + row];
    }

    GD_INLINE void transposed(int x, int part, V* out) const {
        GD_UNROLL
        for (int i = 0; i < W; ++i) out[i] = entry(x, part, i);
        transpose<T>(out);
    }

    void solve_all(int n) const {
        V upper{}, rhs{};
        for (int x = 0; x < n; x += W) {
            V a[W], c[W], d[W];
            transposed(x, LOWER, a);
            transposed(x, UPPER, c);
            transposed(x, RHS, d);
            for (int i = 0; i < std::min(W, n - x); ++i) {
                const V pivot = T(1) / (T(1) - a[i] * upper);
                entry(x, UPPER, i) = upper = c[i] * pivot;
                entry(x, RHS, i) = rhs = (d[i] - a[i] * rhs) * pivot;
            }
        }
        V solution{};
        for (int x = (n - 1) / W * W; x >= 0; x -= W) {
            V block[W];
            GD_UNROLL
            for (int i = W - 1; i >= 0; --i)
                block[i] = solution = x + i < n ? entry(x, RHS, i) - entry(x, UPPER, i) * solution : V{};
            transpose<T>(block);
            GD_UNROLL
            for (int i = 0; i < W; ++i) entry(x, RHS, i) = block[i];
        }
    }

    // For interleaved frames, where each entry already holds one pixel of as many lines as there are lanes.
    void solve_interleaved(int n, int rows) const {
        for (int x = W; x < n; x += W) {
            for (int row = 0; row < rows; ++row) {
                const V lower = entry(x, LOWER, row);
                const V pivot = T(1) / (T(1) - lower * entry(x - W, UPPER, row));
                entry(x, UPPER, row) *= pivot;
                entry(x, RHS, row) = (entry(x, RHS, row) - lower * entry(x - W, RHS, row)) * pivot;
            }
        }
        for (int x = n - 2 * W; x >= 0; x -= W)
            for (int row = 0; row < rows; ++row) entry(x, RHS, row) -= entry(x, UPPER, row) * entry(x + W, RHS, row);
    }

    void solve_one(int n) const {
        T upper = 0;
        T rhs = 0;
        T solution = 0;
        for (int x = 0; x < n; ++x) {
            const T lower = entry(x, LOWER, 0)[x % W];
            const T pivot = 1 / (1 - lower * upper);
            entry(x, UPPER, 0)[x % W] = upper = entry(x, UPPER, 0)[x % W] * pivot;
            entry(x, RHS, 0)[x % W] = rhs = (entry(x, RHS, 0)[x % W] - lower * rhs) * pivot;
        }
        for (int x = n - 1; x >= 0; --x)
            entry(x, RHS, 0)[x % W] = solution = entry(x, RHS, 0)[x % W] - entry(x, UPPER, 0)[x % W] * solution;
    }
};

// Lines along rows: a band of rows is transposed in registers to put one row in each lane.
template <bool Usual, class T, class System>
void solve_contiguous(const Grid<T>& shared_grid, const System& shared, Launch launch) {
    using V = Vector<T>;
    const int n = shared_grid.size[X];
    const Index rows = Index(shared_grid.size[0]) * shared_grid.size[1];
    const int height = rows < 3 ? 1 : LANES<T>;
    const Index bands = pieces(rows, height);
    for_items(shared_grid, bands * shared_grid.channels, launch, [&](int image, Index item) {
        const Grid<T> grid = shared_grid;
        const System system = with_axis<Usual>(shared, X);
        const int channel = int(item / bands);
        const Index first = item % bands * height;
        const int count = int(std::min<Index>(height, rows - first));
        const Index vectors = pieces(n, LANES<T>) * (3 * height + 1);
        const Band<T> band{reinterpret_cast<V*>(scratch<T>(vectors * LANES<T>)), height};
        if (count < height) std::fill_n(band.blocks, vectors, V{});
        for (int row = 0; row < count; ++row) {
            walk<3, !Usual, true>(grid, RowPlace<T>::numbered(grid, image, first + row), 0, n,
                                  [&](const auto& s) GD_LAMBDA {
                                      const Equation<V> e = system.equation(s, channel);
                                      const V scale = T(1) / e.diagonal;
                                      band.entry(s.x, band.LOWER, row) = e.lower * scale;
                                      band.entry(s.x, band.UPPER, row) = e.upper * scale;
                                      band.entry(s.x, band.RHS, row) = e.rhs * scale;
                                  });
        }
        if (grid.interleaved > 1) band.solve_interleaved(n, count);
        else if (height == 1) band.solve_one(n);
        else band.solve_all(n);
        Totals<V> totals{};
        for (int row = 0; row < count; ++row) {
            walk<3, false, true>(grid, RowPlace<T>::numbered(grid, image, first + row), 0, n,
                                 [&](const auto& s) GD_LAMBDA {
                                     s.add(totals, system.accept(s, channel, band.entry(s.x, band.RHS, row)));
                                 });
        }
        return totals;
    });
}

template <class T, class System> void run_lines(const Grid<T>& grid, const System& system, Launch launch) {
    specialised(grid, system, [&](auto constant) {
        constexpr bool usual = decltype(constant)::value > 0;
        if (system.axis == X) solve_contiguous<usual>(grid, system, launch);
        else solve_strided<usual>(grid, system, launch);
    });
}

}  // namespace gd
