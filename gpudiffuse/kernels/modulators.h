// Modulators: each writes the plane M. The definitions to read are in models/modulators.py.
#pragma once
#include "site.h"

namespace gd {

// Kim (3.5) and (3.12); `energy` holds the mean of |S u|^2.
template <class T> struct Equalize {
    Magnitude<T> source;
    Statistic<T> energy;
    Field<T> out;
    T chi;

    GD_SITE Totals<V> operator()(const S& s, V local) const {
        const V typical = root(mean_of(s, energy));
        const V slope = typical > T(TINY) ? chi / typical : V{};
        s.store(out, 0, reciprocal(T(1) - chi + slope * local));
        return {V{}, V{}};
    }
    GD_INLINE Equalize usual() const {
        Equalize copy = *this;
        copy.source.radius = 2;
        copy.source.b.data = nullptr;
        copy.source.b.fill = 0;
        return copy;
    }
};

// Kim (2.10).
template <class T> struct InverseCurvature {
    Magnitude<T> source;
    Field<T> out;
    T eps;

    GD_SITE Totals<V> operator()(const S& s, V local) const {
        s.store(out, 0, reciprocal(local + eps));
        return {V{}, V{}};
    }
};

// times * scale * u^2 / (u0 + u): Lim (10), and Kim's psi for scale = 2.
template <class T> struct Speckle {
    Field<T> u;
    Field<T> start;
    Field<T> times;
    Field<T> out;
    T scale;

    GD_SITE Totals<V> operator()(const S& s) const {
        const V now = larger(over_channels(s, [&](int c) GD_LAMBDA { return at(s, u, c); }), V{});
        const V first = larger(over_channels(s, [&](int c) GD_LAMBDA { return at(s, start, c); }), V{});
        s.store(out, 0, value(s, times) * scale * now * (now * reciprocal(first + now + T(TINY))));
        return {V{}, V{}};
    }
};

// Lim (12).
template <class T> struct Nonstandard {
    Magnitude<T> deviation;
    Field<T> out;
    T c;
    T alpha;

    GD_SITE Totals<V> operator()(const S& s) const {
        const V distance = deviation(s);
        s.store(out, 0, distance > V{} ? c * power(distance, alpha) : V{});
        return {V{}, V{}};
    }
};

}  // namespace gd
