// Diffusion operators. Each says what weight a pixel gives its two neighbours along an axis;
// `diffuse` does the rest. The definitions to read are in models/operators.py.
#pragma once
#include "site.h"

namespace gd {

// (S u)[i] = lower (u[i] - u[i-1]) + upper (u[i] - u[i+1]) + leak u[i], before division by h^2.
template <class V> struct Row {
    V lower, upper, leak;
};

template <class T> struct Diffusion {
    Field<T> u;
    Field<T> lower;  // the three weights have a plane per axis, and are stored unless null
    Field<T> upper;
    Field<T> leak;
    Field<T> out;  // S u; or, if dt > 0, u after an unmodulated explicit step
    Field<T> start;
    T constraint;
    T dt;
};

template <bool Leaks = false, class Operator, class S, class V = typename S::V>
GD_INLINE Totals<V> diffuse(const Operator& rule, const S& s) {
    using T = typename S::T;
    const Diffusion<T>& io = rule.io;
    Row<V> rows[3];
    GD_EACH_AXIS(axis) {
        const Row<V> row = rule.row(s, axis);
        const T scale = square(s.grid.inverse_spacing[axis]);
        rows[axis] = {row.lower * scale, row.upper * scale, row.leak * scale};
        if (Leaks && s.has_holes) rows[axis].leak *= at(s, s.grid.valid);
        const int plane = axis - (3 - S::ndim);
        if (io.lower.data) s.store(io.lower, plane, rows[axis].lower);
        if (io.upper.data) s.store(io.upper, plane, rows[axis].upper);
        if (Leaks && io.leak.data) s.store(io.leak, plane, rows[axis].leak);
    }
    Totals<V> totals{};
    for (int c = 0; c < s.channels(); ++c) {
        const V u = at(s, io.u, c);
        V su{};
        GD_EACH_AXIS(axis) {
            su += rows[axis].lower * (u - beside(s, io.u, c, axis, -1));
            su += rows[axis].upper * (u - beside(s, io.u, c, axis, 1));
            if (Leaks) su += rows[axis].leak * u;
        }
        if (io.dt > 0) {
            if (io.constraint != 0) su -= io.constraint * (at(s, io.start, c) - u);
            s.store(io.out, c, u - io.dt * su);
            note_change(totals, io.dt * su);
        } else {
            s.store(io.out, c, su);
            totals.sum += square(su) * (T(1) / s.channels());
        }
    }
    return totals;
}

// Kim (A.7)-(A.10). Dividing through by one d leaves a single power, of the ratio.
template <class T> struct Ccad {
    Diffusion<T> io;
    T q;
    T eps;

    GD_SITE Row<V> row(const S& s, int axis) const {
        const V before = face_gradient2(s, io.u, axis, -1) + eps * eps;
        const V after = face_gradient2(s, io.u, axis, 1) + eps * eps;
        const V lower = T(2) * reciprocal(T(1) + power(before * reciprocal(after), T(0.5) * q));
        return {lower, T(2) - lower, V{}};
    }
    GD_SITE Totals<V> operator()(const S& s) const { return diffuse(*this, s); }
};

// Joo (2.8), with p varying as in (2.9) if g1 > g0, and scaled as in (3.1) if a_max > 0.
template <class T> struct TotalVariation {
    Diffusion<T> io;
    T p;
    T eps;
    T g0;
    T g1;
    T a_max;

    template <class V> GD_INLINE V conductance(V gradient2) const {
        if (g1 <= g0) return power(gradient2 + eps * eps, T(0.5) * p - T(1));
        const V t = clamp((root(gradient2) - g0) * (T(1) / (g1 - g0)), V{}, splat<V>(T(1)));
        return exp_two(log_two(gradient2 + eps * eps) * (T(0.25) * (cos_pi<T>(t) - T(1))));
    }
    GD_SITE Row<V> row(const S& s, int axis) const {
        const V lower = conductance(face_gradient2(s, io.u, axis, -1));
        const V upper = conductance(face_gradient2(s, io.u, axis, 1));
        if (a_max <= 0) return {lower, upper, V{}};
        const V scale = smaller(a_max * reciprocal(lower + upper), splat<V>(T(1)));
        return {lower * scale, upper * scale, V{}};
    }
    GD_SITE Totals<V> operator()(const S& s) const { return diffuse(*this, s); }
};

// In the order of DIFFUSIVITIES in models/diffusivities.py.
enum { RATIONAL, EXPONENTIAL, TUKEY, CHARBONNIER };

// ratio2 is (|grad u| / k)^2.
template <class T, class V> GD_INLINE V diffusivity(int kind, V ratio2) {
    if (kind == RATIONAL) return reciprocal(T(1) + ratio2);
    if (kind == EXPONENTIAL) return exp_minus<T>(ratio2);
    if (kind == TUKEY) return T(0.5) * square(larger(T(1) - T(0.5) * ratio2, V{}));
    return reciprocal(root(T(1) + ratio2));
}

// Kim (2.6).
template <class T> struct PeronaMalik {
    Diffusion<T> io;
    T inverse_k2;
    int kind;
    int tangential;

    GD_SITE Row<V> row(const S& s, int axis) const {
        return {diffusivity<T>(kind, face_gradient2(s, io.u, axis, -1, tangential) * inverse_k2),
                diffusivity<T>(kind, face_gradient2(s, io.u, axis, 1, tangential) * inverse_k2), V{}};
    }
    GD_SITE Totals<V> operator()(const S& s) const { return diffuse(*this, s); }
};

// Kumar (2.5): the diffusivity at each pixel, which Heat then averages onto faces.
template <class T> struct PixelDiffusivity {
    Field<T> u;
    Field<T> weight;
    Field<T> out;
    T inverse_k2;
    int kind;

    GD_SITE Totals<V> operator()(const S& s) const {
        s.store(out, 0, value(s, weight) * diffusivity<T>(kind, pixel_gradient2(s, u) * inverse_k2));
        return {V{}, V{}};
    }
};

// Barbu (3) and (4), and with `drifts` the field (11) by central differences.
template <class T> struct Heat {
    Diffusion<T> io;
    Field<T> conductance;
    int zero_border;
    int drifts;
    T decay[3];

    GD_SITE V face(const S& s, int axis, int side) const {
        if (!conductance.data) return splat<V>(conductance.fill);
        return T(0.5) * (at(s, conductance) + beside(s, conductance, 0, axis, side));
    }
    GD_SITE Row<V> row(const S& s, int axis) const {
        Row<V> row{face(s, axis, -1), face(s, axis, 1), V{}};
        if (drifts) {
            V radius2{};
            GD_EACH_AXIS(a) radius2 += square((s.position(a) + T(1)) * (T(1) / s.grid.inverse_spacing[a]));
            const V drift = exp_minus<T>(decay[axis] * radius2) * (T(0.5) / s.grid.inverse_spacing[axis]);
            row.lower += drift;
            row.upper -= drift;
        }
        if (zero_border)
            row.leak = row.lower * (T(1) - s.inside(axis, -1)) + row.upper * (T(1) - s.inside(axis, 1));
        return row;
    }
    GD_SITE Totals<V> operator()(const S& s) const { return diffuse<true>(*this, s); }
};

// Barbu (6).
template <class T> struct Directed {
    Diffusion<T> io;
    Field<T> guide;

    GD_SITE Row<V> row(const S& s, int axis) const {
        const V here = at(s, guide);
        return {here, here, (beside(s, guide, 0, axis, -1) - here) + (beside(s, guide, 0, axis, 1) - here)};
    }
    GD_SITE Totals<V> operator()(const S& s) const { return diffuse<true>(*this, s); }
};

}  // namespace gd
