// Constraints: each writes the plane R. The definitions to read are in models/constraints.py.
#pragma once
#include "site.h"

namespace gd {

// A peak within this factor of the floor is rounding, and no structure.
constexpr double ROUNDING_FACTOR = 1.001;

// Kim (B.3), Lim (31) and Joo (4.5): add the indicator, scaled so that its peak adds `amount`.
template <class T> struct Grow {
    Field<T> indicator;
    Statistic<T> statistic;
    Field<T> before;
    Field<T> out;
    T amount;
    int centred;  // count only what exceeds the root mean square

    GD_SITE Totals<V> operator()(const S& s) const {
        const V peak = peak_of(s, statistic);
        const V floor = root(mean_of(s, statistic)) * T(centred != 0);
        const auto has_structure = peak > floor * T(ROUNDING_FACTOR) + T(TINY);
        const V slope = has_structure ? T(1) / (peak - floor) : V{};
        const V share = clamp((at(s, indicator) - floor) * slope, V{}, splat<V>(T(1)));
        s.store(out, 0, value(s, before) + amount * share);
        return {V{}, V{}};
    }
};

// |Sobel (u - u0)|, up to a factor that (4.6) cancels.
template <class T> struct SobelResidual {
    Field<T> u;
    Field<T> start;
    Field<T> out;

    GD_SITE V sobel(const S& s, const Field<T>& field, int c, int axis) const {
        return S::maybe_out_of_line([&]() GD_LAMBDA {
            V sum{};
            GD_EACH_AXIS(other) {
                if (other == axis) continue;
                sum += T(2) * central_difference(s, field, c, axis) +
                       central_difference_of_neighbour(s, field, c, other, -1, axis) +
                       central_difference_of_neighbour(s, field, c, other, 1, axis);
            }
            return sum * s.inverse_spacing(axis);
        });
    }
    GD_SITE Totals<V> operator()(const S& s) const {
        s.store(out, 0, root(over_channels(s, [&](int c) GD_LAMBDA {
                    V sum{};
                    GD_EACH_AXIS(axis) sum += square(sobel(s, u, c, axis) - sobel(s, start, c, axis));
                    return sum;
                })));
        return {V{}, V{}};
    }
};

// times * |grad_eps u|^q: Kim (2.8), Lim (15).
template <class T> struct GradientWeight {
    Field<T> u;
    Field<T> times;
    Field<T> out;
    T q;
    T eps;

    GD_SITE Totals<V> operator()(const S& s) const {
        s.store(out, 0, value(s, times) * power(pixel_gradient2(s, u) + eps * eps, T(0.5) * q));
        return {V{}, V{}};
    }
};

// The integrand of Kim (2.5).
template <class T> struct ResidualWork {
    Field<T> u;
    Field<T> start;
    Field<T> su;

    GD_SITE Totals<V> operator()(const S& s) const {
        const auto work = [&](int c) GD_LAMBDA { return (at(s, start, c) - at(s, u, c)) * at(s, su, c); };
        return {over_channels(s, work), V{}};
    }
};

// Writes scale * (the image's mean) to every pixel, or 0 if that is negative.
template <class T> struct FillWithMean {
    Statistic<T> statistic;
    Field<T> out;
    T scale;

    GD_SITE Totals<V> operator()(const S& s) const {
        s.store(out, 0, larger(scale * mean_of(s, statistic), V{}));
        return {V{}, V{}};
    }
};

}  // namespace gd
