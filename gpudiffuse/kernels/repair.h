// Finding impulses and filling in missing values. The definitions to read are in noise/repair.py.
#pragma once
#include "site.h"

namespace gd {

// The k-th of a pixel's eight neighbours.
GD_INLINE Shift ring(int k) {
    const int in_square = k + (k > 3);  // skips the pixel itself
    return {0, in_square / 3 - 1, in_square % 3 - 1};
}

// A pixel equal to so many of its neighbours is part of a saturated region.
constexpr int TWINS_OF_A_REGION = 4;
// Where the neighbours differ, an impulse must stand further out.
constexpr double MARGIN_PER_SPREAD = 0.75;

// Batcher's odd-even merge sort.
template <class V> GD_INLINE void sort_eight(V (&v)[8]) {
    constexpr int pairs[19][2] = {{0, 1}, {2, 3}, {4, 5}, {6, 7}, {0, 2}, {1, 3}, {4, 6}, {5, 7}, {1, 2}, {5, 6},
                                  {0, 4}, {1, 5}, {2, 6}, {3, 7}, {2, 4}, {3, 5}, {1, 2}, {3, 4}, {5, 6}};
    GD_UNROLL
    for (int i = 0; i < 19; ++i) {
        const V low = smaller(v[pairs[i][0]], v[pairs[i][1]]);
        v[pairs[i][1]] = larger(v[pairs[i][0]], v[pairs[i][1]]);
        v[pairs[i][0]] = low;
    }
}

// Clears `known` where `source` is far from the median of its eight neighbours in `context`.
// A table holds each channel's lowest value, highest value, and margins for the two tests below.
template <class T> struct FindImpulses {
    Field<T> source;
    Field<T> context;
    Field<T> known;
    const T* tables;

    enum { LOW, HIGH, SATURATED_MARGIN, STRAY_MARGIN, COLUMNS };

    GD_SITE Totals<V> operator()(const S& s) const {
        for (int c = 0; c < s.channels(); ++c) {
            const T* table = tables + COLUMNS * (Index(s.image) * s.channels() + c);
            const V x = at(s, source, c);
            const V one = splat<V>(T(1));
            V around[8], twins{};
            GD_UNROLL
            for (int k = 0; k < 8; ++k) {
                around[k] = s.load(context, c, ring(k));
                twins += around[k] == x ? one : V{};
            }
            sort_eight(around);
            const V distance = magnitude(x - T(0.5) * (around[3] + around[4]));
            const V outside = larger(around[1] - x, x - around[6]);
            const V extreme = larger(table[LOW] - x, x - table[HIGH]) >= V{} ? one : V{};
            const V saturated =
                (twins < splat<V>(T(TWINS_OF_A_REGION)) ? extreme : V{}) * distance - table[SATURATED_MARGIN];
            const V stray = outside - table[STRAY_MARGIN] - T(MARGIN_PER_SPREAD) * (around[5] - around[2]);
            s.store(known, c, larger(saturated, stray) > V{} ? V{} : one);
        }
        return {V{}, V{}};
    }
};

// Gives each unknown pixel the mean of its known neighbours, if it has any.
template <class T> struct Fill {
    Field<T> source;
    Field<T> known;
    Field<T> out;
    Field<T> now_known;

    GD_SITE Totals<V> operator()(const S& s) const {
        for (int c = 0; c < s.channels(); ++c) {
            V sum{}, count{};
            GD_UNROLL
            for (int k = 0; k < 8; ++k) {
                const V weight = s.load(known, c, ring(k));
                sum += weight * s.load(source, c, ring(k));
                count += weight;
            }
            const V one = splat<V>(T(1));
            const V was = at(s, known, c);
            const V reached = count > V{} ? one - was : V{};
            s.store(out, c, reached > V{} ? sum / larger(count, one) : at(s, source, c));
            s.store(now_known, c, was + reached);
        }
        return {V{}, V{}};
    }
};

}  // namespace gd
