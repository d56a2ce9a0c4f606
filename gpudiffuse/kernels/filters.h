// Small filters and point operations that several parts share.
#pragma once
#include "site.h"

namespace gd {

// Writes times * (the local mean); totals the source's square and the local mean's peak.
template <class T> struct LocalMean {
    Magnitude<T> source;
    Field<T> times;
    Field<T> out;

    GD_SITE Totals<V> operator()(const S& s, V local) const {
        const V raw = source(s);
        s.store(out, 0, value(s, times) * local);
        return {square(raw), local};
    }
    GD_INLINE LocalMean usual() const {
        LocalMean copy = *this;
        copy.source.radius = 2;
        copy.times.data = nullptr;
        return copy;
    }
};

// One pass of the kernel (side, 1 - 2 side, side) that stops at walls.
template <class T> struct SmoothAxis {
    Field<T> source;
    Field<T> out;
    T side;
    int axis;

    GD_SITE Totals<V> operator()(const S& s) const {
        for (int c = 0; c < s.channels(); ++c) {
            const V here = at(s, source, c);
            const V bend = (neighbour(s, source, c, axis, -1) - here) + (neighbour(s, source, c, axis, 1) - here);
            s.store(out, c, here + side * bend);
        }
        return {V{}, V{}};
    }
};

// out = a x + b y + c z
template <class T> struct Combine {
    Field<T> x;
    Field<T> y;
    Field<T> z;
    Field<T> out;
    T a;
    T b;
    T c;

    GD_SITE Totals<V> operator()(const S& s) const {
        Totals<V> totals{};
        for (int k = 0; k < s.channels(); ++k) {
            const V before = value(s, x, k);
            const V after = a * before + b * value(s, y, k) + c * value(s, z, k);
            s.store(out, k, after);
            note_change(totals, after - before);
        }
        return totals;
    }
};

// Multiplies each pixel's channels by its image's matrix. `out` must not be `source`.
template <class T> struct Mix {
    Field<T> source;
    Field<T> out;
    const T* matrices;

    GD_SITE Totals<V> operator()(const S& s) const {
        for (int row = 0; row < s.channels(); ++row) {
            const T* weights = matrices + (Index(s.image) * s.channels() + row) * s.channels();
            V sum{};
            for (int c = 0; c < s.channels(); ++c) sum += weights[c] * at(s, source, c);
            s.store(out, row, sum);
        }
        return {V{}, V{}};
    }
};

// A piecewise-linear map, constant beyond its ends. A table holds the base value,
// the least and the greatest result, then (low, high, anchor, slope) for each segment.
template <class T, class V> GD_INLINE V on_curve(V x, const T* tables, Index number, int segments) {
    enum { BASE, LEAST, GREATEST, HEAD };
    enum { LOW, HIGH, ANCHOR, SLOPE, PER_SEGMENT };
    const T* table = tables + number * (HEAD + PER_SEGMENT * segments);
    V sum{};
    for (int k = 0; k < segments; ++k) {
        const T* segment = table + HEAD + PER_SEGMENT * k;
        sum += (clamp(x, splat<V>(segment[LOW]), splat<V>(segment[HIGH])) - segment[ANCHOR]) * segment[SLOPE];
    }
    return clamp(sum + table[BASE], splat<V>(table[LEAST]), splat<V>(table[GREATEST]));
}

// Maps each channel of each image through its own curve.
template <class T> struct Curve {
    Field<T> source;
    Field<T> out;
    const T* tables;
    int segments;

    GD_SITE Totals<V> operator()(const S& s) const {
        for (int c = 0; c < s.channels(); ++c)
            s.store(out, c, on_curve(at(s, source, c), tables, Index(s.image) * s.channels() + c, segments));
        return {V{}, V{}};
    }
};

// `Curve` and then `Mix`, or the other way round, on three channels. `out` may be `source`.
template <class T> struct CurveAndMix {
    Field<T> source;
    Field<T> out;
    const T* tables;
    const T* matrices;
    int segments;
    int mixes_first;

    GD_SITE Totals<V> operator()(const S& s) const {
        constexpr int C = 3;
        V given[C];
        GD_UNROLL
        for (int c = 0; c < C; ++c) {
            given[c] = at(s, source, c);
            if (!mixes_first) given[c] = on_curve(given[c], tables, Index(s.image) * C + c, segments);
        }
        GD_UNROLL
        for (int row = 0; row < C; ++row) {
            const T* weights = matrices + (Index(s.image) * C + row) * C;
            V sum{};
            GD_UNROLL
            for (int c = 0; c < C; ++c) sum += weights[c] * given[c];
            s.store(out, row, mixes_first ? on_curve(sum, tables, Index(s.image) * C + row, segments) : sum);
        }
        return {V{}, V{}};
    }
};

}  // namespace gd
