// Diffusion operators. Each finds the weight that a pixel gives the neighbour behind each face;
// `diffuse` does the rest. The definitions to read are in models/operators.py.
#pragma once
#include "site.h"

namespace gd {

// What every operator reads and writes.
template <class T> struct Diffusion {
    Field<T> u;
    Field<T> lower;  // the three weights have a plane per axis, and are stored unless null
    Field<T> upper;
    Field<T> leak;
    Field<T> out;  // S u; or, if dt > 0, u after an unmodulated explicit step
    Field<T> start;
    T constraint;
    T chroma;
    T dt;
};

// Stores S u, which operator_of(channel) gives, or takes the step with it.
template <class S, class Operator, class V = typename S::V>
GD_INLINE Totals<V> write_result(const S& s, const Diffusion<typename S::T>& io, Operator operator_of) {
    using T = typename S::T;
    Totals<V> totals{-V{}, V{}};
    for (int c = 0; c < s.channels(); ++c) {
        const V u = at(s, io.u, c);
        V su = operator_of(c);
        if (io.dt > 0) {
            if (c > 0) su *= io.chroma;
            if (io.constraint != 0) su -= io.constraint * (at(s, io.start, c) - u);
            s.store(io.out, c, u - io.dt * su);
            if (c > 0) note_change(totals, io.dt * su);
            else totals = {su - su, magnitude(io.dt * su)};  // the same, with nothing to add to
        } else {
            s.store(io.out, c, su);
            totals.sum += square(su) * (T(1) / s.channels());
        }
    }
    return totals;
}

// S u = sum over faces of (weight (u - neighbour) + leak u) / h^2
template <bool Leaks, class S, class V = typename S::V>
GD_INLINE Totals<V> diffuse(const S& s, const Diffusion<typename S::T>& io, Faces<V, S::ndim> weight,
                            Faces<V, S::ndim> leaks = {}) {
    using T = typename S::T;
    V leak{};
    GD_EACH_AXIS(axis) {
        const T scale = square(s.inverse_spacing(axis));
        weight(axis, -1) *= scale;
        weight(axis, 1) *= scale;
        if (!Leaks) continue;
        const V along_axis =
            (leaks(axis, -1) + leaks(axis, 1)) * scale * (s.has_holes ? at(s, s.grid.valid) : splat<V>(T(1)));
        if (io.leak.data) s.store(io.leak, axis + S::ndim - 3, along_axis);
        leak += along_axis;
    }
    if (io.lower.data) {
        GD_EACH_AXIS(axis) s.store(io.lower, axis + S::ndim - 3, weight(axis, -1));
    }
    if (io.upper.data) {
        GD_EACH_AXIS(axis) s.store(io.upper, axis + S::ndim - 3, weight(axis, 1));
    }
    return write_result(s, io, [&](int c) GD_LAMBDA {
        const V u = at(s, io.u, c);
        V su = Leaks ? leak * u : -V{};
        GD_EACH_FACE(axis, side) su += weight(axis, side) * (u - neighbour(s, io.u, c, axis, side));
        return su;
    });
}

// Kim (A.7)-(A.10).
template <class T> struct Ccad {
    Diffusion<T> io;
    T q;
    T eps;

    GD_SITE Faces<V, S::ndim> measure(const S& s) const { return face_gradients2(s, io.u); }
    template <class V, class Many> GD_INLINE void convert(Many& faces) const {
        faces.map([*this](V gradient2) GD_LAMBDA { return log_two(gradient2 + eps * eps) * (T(0.5) * q); });
        faces.map([](V exponent) GD_LAMBDA { return exp_two(exponent); });
    }
    GD_SITE Totals<V> finish(const S& s, Faces<V, S::ndim> faces) const {
        GD_EACH_AXIS(axis) {
            faces(axis, -1) = T(2) * (faces(axis, 1) / (faces(axis, -1) + faces(axis, 1)));
            faces(axis, 1) = T(2) - faces(axis, -1);
        }
        return diffuse<false>(s, io, faces);
    }
    GD_SITE Totals<V> operator()(const S& s) const { return through_faces(s, *this); }
    GD_INLINE Ccad usual() const {
        Ccad copy = *this;
        copy.io.upper.data = nullptr;
        copy.io.dt = 0;
        return copy;
    }
};

// Joo (2.8), with p varying as in (2.9) if g1 > g0, and scaled as in (3.1) if a_max > 0.
template <class T> struct TotalVariation {
    Diffusion<T> io;
    T p;
    T eps;
    T g0;
    T g1;
    T a_max;

    GD_SITE Faces<V, S::ndim> measure(const S& s) const { return face_gradients2(s, io.u); }
    template <class V, class Many> GD_INLINE void convert(Many& faces) const {
        if (g1 <= g0 && p == 1) {
            faces.map([*this](V gradient2) GD_LAMBDA { return reciprocal(root(gradient2 + eps * eps)); });
            return;
        }
        faces.map([*this](V gradient2) GD_LAMBDA {
            V exponent = splat<V>(T(0.5) * p - 1);
            if (g1 > g0) {
                const V one = splat<V>(T(1));
                const V towards_edge = clamp((root(gradient2) - g0) * (1 / (g1 - g0)), V{}, one);
                exponent = T(0.25) * (cos_pi<T>(towards_edge) - one);
            }
            return log_two(gradient2 + eps * eps) * exponent;
        });
        faces.map([](V exponent) GD_LAMBDA { return exp_two(exponent); });
    }
    GD_SITE Totals<V> finish(const S& s, Faces<V, S::ndim> faces) const {
        if (a_max > 0) {
            GD_EACH_AXIS(axis) {
                const V scale = smaller(a_max * reciprocal(faces(axis, -1) + faces(axis, 1)), splat<V>(T(1)));
                faces(axis, -1) *= scale;
                faces(axis, 1) *= scale;
            }
        }
        return diffuse<false>(s, io, faces);
    }
    GD_SITE Totals<V> operator()(const S& s) const { return through_faces(s, *this); }
};

// In the order of DIFFUSIVITIES in models/diffusivities.py.
enum { RATIONAL, EXPONENTIAL, TUKEY, CHARBONNIER };

// s2 is (|grad u| / k)^2.
template <class T, class V> GD_INLINE V charbonnier(V s2) { return reciprocal(root(T(1) + s2)); }

template <class T, class V> GD_INLINE V edge_stopping(int kind, V s2) {
    if (kind == RATIONAL) return T(1) / (T(1) + s2);
    if (kind == EXPONENTIAL) return exp_minus<T>(s2);
    if (kind == TUKEY) return T(0.5) * square(larger(T(1) - T(0.5) * s2, V{}));
    return charbonnier<T>(s2);
}

// Kim (2.6).
template <class T> struct PeronaMalik {
    Diffusion<T> io;
    T inverse_k2;
    int kind;
    int tangential;

    GD_SITE Faces<V, S::ndim> measure(const S& s) const {
        auto faces = face_gradients2(s, io.u, tangential);
        faces.map([&](V gradient2) GD_LAMBDA { return edge_stopping<T>(kind, inverse_k2 * gradient2); });
        return faces;
    }
    template <class V, class Many> GD_INLINE void convert(Many&) const {}
    GD_SITE Totals<V> finish(const S& s, Faces<V, S::ndim> faces) const { return diffuse<false>(s, io, faces); }
    GD_SITE Totals<V> operator()(const S& s) const { return through_faces(s, *this); }
    GD_INLINE PeronaMalik usual() const {
        PeronaMalik copy = *this;
        copy.kind = RATIONAL;
        copy.tangential = 1;
        copy.io.lower.data = copy.io.upper.data = nullptr;
        copy.io.constraint = 0;
        return copy;
    }
};

// Kumar (2.5): the diffusivity at each pixel, which Heat then averages onto faces.
template <class T> struct PixelDiffusivity {
    Field<T> u;
    Field<T> weight;
    Field<T> out;
    T inverse_k2;

    GD_SITE Totals<V> operator()(const S& s) const {
        s.store(out, 0, value(s, weight) * charbonnier<T>(pixel_gradient2(s, u) * inverse_k2));
        return {V{}, V{}};
    }
};

// Yu and Acton's diffusivity at each pixel, which Heat then averages onto faces.
template <class T> struct SpeckleDiffusivity {
    Field<T> u;
    Field<T> out;
    T speckle2;  // the noise's variance is speckle2 m^2 + gain m + floor at a brightness m
    T gain;
    T floor;
    T share;  // of each neighbour

    GD_SITE Totals<V> operator()(const S& s) const {
        const V excess = over_channels(s, [&](int c) GD_LAMBDA {
            V mean{}, mean_square{};
            GD_EACH_FACE(axis, side) {
                const V rise = neighbour(s, u, c, axis, side) - at(s, u, c);
                mean += share * rise;
                mean_square += share * square(rise);
            }
            const V brightness = at(s, u, c) + mean;
            const V variance = (speckle2 * brightness + gain) * brightness + floor;
            return larger(T(2) * mean_square - square(mean), V{}) / larger(variance, splat<V>(T(TINY)));
        });
        s.store(out, 0, (T(1) + speckle2) / (speckle2 + larger(excess, splat<V>(T(1)))));
        return {V{}, V{}};
    }
};

// Barbu (3) and (4), and with `drifts` the field (11) by central differences.
template <class T> struct Heat {
    Diffusion<T> io;
    Field<T> conductance;
    int zero_border;
    int first_axis;  // a signal's row axis lies before it, and has neither a border nor a position
    int drifts;
    T decay[3];

    GD_SITE Totals<V> operator()(const S& s) const {
        Faces<V, S::ndim> weight{}, leak{};
        weight.map([&](V) GD_LAMBDA { return splat<V>(conductance.fill); });
        if (conductance.data) {
            GD_EACH_FACE(axis, side)
                weight(axis, side) = T(0.5) * (at(s, conductance) + neighbour(s, conductance, 0, axis, side));
        }
        if (drifts) {
            V radius2{};
            GD_EACH_AXIS(axis) {
                if (axis >= first_axis) radius2 += square((s.position(axis) + T(1)) * (T(1) / s.inverse_spacing(axis)));
            }
            GD_EACH_AXIS(axis) {
                const V drift = exp_minus<T>(decay[axis] * radius2) * (T(0.5) / s.inverse_spacing(axis));
                weight(axis, -1) += drift;
                weight(axis, 1) -= drift;
            }
        }
        if (zero_border) {
            GD_EACH_FACE(axis, side) {
                if (axis >= first_axis) leak(axis, side) = weight(axis, side) * (T(1) - s.inside(axis, side));
            }
        }
        return diffuse<true>(s, io, weight, leak);
    }
};

// Barbu (6).
template <class T> struct Directed {
    Diffusion<T> io;
    Field<T> guide;

    GD_SITE Totals<V> operator()(const S& s) const {
        Faces<V, S::ndim> weight{}, leak{};
        GD_EACH_FACE(axis, side) {
            weight(axis, side) = at(s, guide);
            leak(axis, side) = neighbour(s, guide, 0, axis, side) - at(s, guide);
        }
        return diffuse<true>(s, io, weight, leak);
    }
};

}  // namespace gd
