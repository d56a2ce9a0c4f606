// The steps of other libraries' filters, on one plane. The definitions to read are in compat/.
#pragma once
#include "variational.h"

namespace gd {

// One step of Chambolle's projection. It totals the energy of the image that `flux` gives.
template <class T> struct ChambolleStep {
    Field<T> start;
    Field<T> flux;
    Field<T> next;   // the flux after the step; if null, `image` is written instead
    Field<T> image;  // start - div flux
    T step;
    T weight;

    // div flux at the next pixel along an axis, wherever there is one.
    GD_SITE V divergence_after(const S& s, int axis) const {
        const Shift after = Shift{}.moved(axis, 1);
        V sum{};
        GD_EACH_AXIS(other) {
            const int plane = component<S>(0, other);
            if (other == axis) sum += s.load(flux, plane, after) - at(s, flux, plane);
            else sum += backward_slope(s, flux, plane, other, after);
        }
        return sum;
    }
    GD_SITE Totals<V> operator()(const S& s) const {
        const V removed = divergence_of(s, flux, 0);
        const V here = at(s, start) - removed;
        if (!next.data) {
            s.store(image, 0, here);
            return {V{}, V{}};
        }
        V slopes[3], length{};
        GD_EACH_AXIS(axis) {
            const V beyond = s.load(start, 0, Shift{}.moved(axis, 1)) - divergence_after(s, axis);
            slopes[axis] = s.inside(axis, 1) > V{} ? beyond - here : V{};
            length += square(slopes[axis]);
        }
        length = root(length);
        const V shrink = T(1) / (T(1) + step / weight * length);
        GD_EACH_AXIS(axis) {
            const int plane = component<S>(0, axis);
            s.store(next, plane, (at(s, flux, plane) - step * slopes[axis]) * shrink);
        }
        return {square(removed) + weight * length, V{}};
    }
};

// One explicit step of Perona and Malik's own scheme, with a rate for each axis.
template <class T> struct AxisDiffusion {
    Field<T> u;
    Field<T> out;
    T rates[3];
    T inverse_k;
    int kind;

    GD_SITE Faces<V, S::ndim> measure(const S& s) const {
        Faces<V, S::ndim> faces;
        GD_EACH_FACE(axis, side) faces(axis, side) = T(side) * (neighbour(s, u, 0, axis, side) - at(s, u));
        faces.map([&](V rise) GD_LAMBDA { return rise * edge_stopping<T>(kind, square(rise * inverse_k)); });
        return faces;
    }
    template <class V, class Many> GD_INLINE void convert(Many&) const {}
    GD_SITE Totals<V> finish(const S& s, Faces<V, S::ndim> fluxes) const {
        V change{};
        GD_EACH_AXIS(axis) change += rates[axis] * (fluxes(axis, 1) - fluxes(axis, -1));
        s.store(out, 0, at(s, u) + change);
        return {V{}, V{}};
    }
    GD_SITE Totals<V> operator()(const S& s) const { return through_faces(s, *this); }
};

}  // namespace gd
