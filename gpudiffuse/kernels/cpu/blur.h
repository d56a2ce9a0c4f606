// Hands a kernel the local mean of its source: summed across rows into a line, then along the line.
#pragma once
#include "rows.h"

namespace gd {

template <int Usual, class T, class Kernel>
GD_INLINE void blur_row(const Grid<T>& grid, const Kernel& kernel, const RowPlace<T>& row, Totals<Vector<T>>& totals) {
    constexpr int channels = std::max(Usual, 1);
    constexpr int widest = 2 * MAX_BLUR_RADIUS + 1;
    const Magnitude<T>& source = kernel.source;
    const bool volume = !Usual && grid.ndim == 3;
    const int n = grid.size[X];
    const int radius = source.radius;
    const int depth = volume ? radius : 0;
    const int margin = CACHE_LINE / sizeof(T);
    const int count = (2 * depth + 1) * (2 * radius + 1);
    T* const line = scratch<T>(margin + n + LANES<T> + margin) + margin;
    // The rows that are summed, each with its distance in memory from this one.
    struct Neighbour {
        Index distance;
        T weight;
    };
    Neighbour rows[widest * widest];
    Neighbour* next = rows;
    for (int dz = -depth; dz <= depth; ++dz) {
        const Index slices = mirror(row.z + dz, grid.size[0]) - row.z;
        const T weight = volume ? tap(source.taps, dz) : T(1);
        for (int dy = -radius; dy <= radius; ++dy) {
            const Index rows_away = slices * grid.size[1] + mirror(row.y + dy, grid.size[1]) - row.y;
            *next++ = {rows_away * n, weight * tap(source.taps, dy)};
        }
    }
    walk<3, false, false, channels, (Usual > 0)>(grid, row, 0, n, [&](const auto& s) GD_LAMBDA {
        Vector<T> sum{};
        const auto add = [&](int i) GD_LAMBDA {
            RowPlace<T> other = row;
            other.offset += rows[i].distance;
            sum += rows[i].weight * source(std::decay_t<decltype(s)>{grid, other, s.x});
        };
        if constexpr (Usual > 0) {
            GD_UNROLL
            for (int i = 0; i < count; ++i) add(i);
        } else {
            for (int i = 0; i < count; ++i) add(i);
        }
        store(line + s.x, sum);
    });
    for (int i = 1; i <= radius; ++i) {
        line[-i] = line[mirror(-i, n)];
        line[n - 1 + i] = line[mirror(n - 1 + i, n)];
    }
    walk<3, false, false, channels, (Usual > 0)>(grid, row, 0, n, [&](const auto& s) GD_LAMBDA {
        Vector<T> local = source.taps[0] * load(line + s.x);
        for (int i = 1; i <= radius; ++i) local += source.taps[i] * (load(line + s.x - i) + load(line + s.x + i));
        s.add(totals, kernel(s, local));
    });
}

template <class T, class Kernel> void run_blurred(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    specialised<true>(grid, kernel, [&](auto constant) {
        constexpr int usual = decltype(constant)::value;
        for_rows(grid, launch, [grid, kernel](const RowPlace<T>& row, auto& totals) GD_LAMBDA {
            blur_row<usual>(grid, fixed<usual>(kernel), row, totals);
        });
    });
}

}  // namespace gd
