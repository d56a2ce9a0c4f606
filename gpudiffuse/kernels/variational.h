// Steps of the primal-dual methods. The definitions to read are in denoisers/variational/.
// A vector or a matrix has a plane for each entry, and those of one channel lie together.
#pragma once
#include "tensors.h"

namespace gd {

template <class S> GD_INLINE int component(int channel, int axis) { return channel * S::ndim + axis + S::ndim - 3; }
template <class S> GD_INLINE int component(int channel, int axis, int other) {
    return channel * ENTRIES<S::ndim> + entry<S::ndim>(axis + S::ndim - 3, other + S::ndim - 3);
}

// The slope across the face after a pixel; 0 across a wall.
GD_SITE V forward_slope(const S& s, const Field<typename S::T>& field, int channel, int axis) {
    return (neighbour(s, field, channel, axis, 1) - at(s, field, channel)) * s.inverse_spacing(axis);
}

// Minus the adjoint of that, for a field that is 0 on walls. It is taken one shift away, along another axis.
GD_SITE V backward_slope(const S& s, const Field<typename S::T>& field, int plane, int axis, Shift from = {}) {
    const V before = s.inside(axis, -1) * s.load(field, plane, from.moved(axis, -1));
    return (s.load(field, plane, from) - before) * s.inverse_spacing(axis);
}

GD_SITE V divergence_of(const S& s, const Field<typename S::T>& flux, int channel) {
    V sum{};
    GD_EACH_AXIS(axis) sum += backward_slope(s, flux, component<S>(channel, axis), axis);
    return sum;
}

// Shrinks a field until the mean over channels of its squared length is radius^2 at most. `sum` is that of its squares.
GD_SITE void project(const S& s, const Field<typename S::T>& field, int entries, V sum, typename S::T radius) {
    using T = typename S::T;
    const V scale = radius / larger(root(sum * (T(1) / s.channels())), splat<V>(radius));
    for (int plane = 0; plane < entries * s.channels(); ++plane) s.store(field, plane, at(s, field, plane) * scale);
}

// u = start + change. The change is held apart, since it is small and so keeps its digits.
template <class T> struct Unknown {
    Field<T> start;
    Field<T> change;
    Field<T> ahead;  // the change, extrapolated
    T chroma_fidelity;

    GD_INLINE T fidelity(int c) const { return c ? chroma_fidelity : T(1); }
    GD_SITE V slope(const S& s, const Field<T>& added, int c, int axis) const {
        return forward_slope(s, start, c, axis) + forward_slope(s, added, c, axis);
    }
};

// The dual step on the term weight |grad u - slopes|.
template <class T> struct FluxAscent {
    Unknown<T> u;
    Field<T> slopes;  // null for 0
    Field<T> flux;
    T step;
    T weight;

    GD_SITE Totals<V> operator()(const S& s) const {
        V sum{};
        for (int c = 0; c < s.channels(); ++c) {
            GD_EACH_AXIS(axis) {
                const int plane = component<S>(c, axis);
                const V next = at(s, flux, plane) + step * (u.slope(s, u.ahead, c, axis) - value(s, slopes, plane));
                s.store(flux, plane, next);
                sum += square(next);
            }
        }
        project(s, flux, S::ndim, sum, weight);
        return {V{}, V{}};
    }
};

// The primal step on the image.
template <class T> struct ImageDescent {
    Unknown<T> u;
    Field<T> flux;
    T step;
    T extrapolation;

    GD_SITE Totals<V> operator()(const S& s) const {
        for (int c = 0; c < s.channels(); ++c) {
            const V before = at(s, u.change, c);
            const V after = (before + step * divergence_of(s, flux, c)) * (T(1) / (T(1) + step * u.fidelity(c)));
            s.store(u.change, c, after);
            s.store(u.ahead, c, after + extrapolation * (after - before));
        }
        return {V{}, V{}};
    }
};

// Totals the primal energy of Rudin, Osher and Fatemi less the dual one.
template <class T> struct DualityGap {
    Unknown<T> u;
    Field<T> flux;
    T weight;  // less what rounding can add

    GD_SITE Totals<V> operator()(const S& s) const {
        V length2{}, work{}, misfit{};
        for (int c = 0; c < s.channels(); ++c) {
            GD_EACH_AXIS(axis) {
                const V slope = u.slope(s, u.change, c, axis);
                length2 += square(slope);
                work += slope * at(s, flux, component<S>(c, axis));
            }
            const V imbalance = u.fidelity(c) * at(s, u.change, c) - divergence_of(s, flux, c);
            misfit += square(imbalance) * (T(0.5) / u.fidelity(c));
        }
        const T share = T(1) / s.channels();
        return {larger(weight * root(length2 * share) - work * share, V{}) + misfit * share, V{}};
    }
};

constexpr double ROOT_HALF = 0.7071067811865476;

// The dual step on the term weight |E slopes|, with E the symmetric part of the gradient.
template <class T> struct BendAscent {
    Field<T> slopes;
    Field<T> moments;
    T step;
    T weight;

    // Entries off the diagonal count twice in the length, so they are multiplied by the root of 2.
    GD_SITE V bend(const S& s, int c, int axis, int other) const {
        const V after = passable(s, axis, 1);
        if (axis == other)
            return after * passable(s, axis, -1) * backward_slope(s, slopes, component<S>(c, axis), axis);
        V whole = after * passable(s, other, 1);
        if (s.has_holes) whole *= s.load(s.grid.valid, 0, Shift{}.moved(axis, 1).moved(other, 1));
        const V both = forward_slope(s, slopes, component<S>(c, axis), other) +
                       forward_slope(s, slopes, component<S>(c, other), axis);
        return T(ROOT_HALF) * whole * both;
    }
    GD_SITE Totals<V> operator()(const S& s) const {
        V sum{};
        for (int c = 0; c < s.channels(); ++c) {
            GD_EACH_AXIS(axis)
                GD_EACH_AXIS(other) {
                    if (other < axis) continue;
                    const int plane = component<S>(c, axis, other);
                    const V next = at(s, moments, plane) + step * bend(s, c, axis, other);
                    s.store(moments, plane, next);
                    sum += square(next);
                }
        }
        project(s, moments, ENTRIES<S::ndim>, sum, weight);
        return {V{}, V{}};
    }
};

// The primal step on the slopes.
template <class T> struct SlopeDescent {
    Field<T> slopes;
    Field<T> ahead;
    Field<T> flux;
    Field<T> moments;
    T step;

    GD_SITE Totals<V> operator()(const S& s) const {
        for (int c = 0; c < s.channels(); ++c) {
            GD_EACH_AXIS(axis) {
                const int plane = component<S>(c, axis);
                V force = at(s, flux, plane);
                GD_EACH_AXIS(other) {
                    const int moment = component<S>(c, axis, other);
                    if (other != axis) force += T(ROOT_HALF) * backward_slope(s, moments, moment, other);
                    else force += forward_slope(s, moments, moment, axis);
                }
                const V after = at(s, slopes, plane) + step * force;
                s.store(slopes, plane, after);
                s.store(ahead, plane, after + step * force);
            }
        }
        return {V{}, V{}};
    }
};

}  // namespace gd
