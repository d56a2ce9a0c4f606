// Time steps. A line system gives each site's equation and then accepts its solution; the target's
// tridiagonal solver runs in between. The definitions to read are in stepping/.
#pragma once
#include "site.h"

namespace gd {

// The terms of du/dt = R (u0 - u) - M S u, as the operator, modulator and constraint left them.
template <class T> struct Terms {
    Field<T> u;
    Field<T> next;  // may be u itself
    Field<T> start;
    Field<T> modulator;
    Field<T> constraint;
    Field<T> work;  // holds S u when a step begins
    T chroma;       // how much faster the channels after the first diffuse

    GD_SITE V rate(const S& s, int c) const { return value(s, modulator) * (c ? chroma : T(1)); }

    // R (u0 - u) - M S u
    GD_SITE V force(const S& s, int c) const {
        return value(s, constraint) * (at(s, start, c) - at(s, u, c)) - rate(s, c) * at(s, work, c);
    }
};

// The weights that the operator stored, with a plane for each axis.
template <class T> struct Weights {
    Field<T> lower;
    Field<T> upper;  // null for an operator whose two weights sum to 2 / h^2
    Field<T> leak;

    // (1 + extra + scale S) x = rhs along one axis
    GD_SITE Equation<V> equation(const S& s, int axis, V scale, V extra, V rhs) const {
        const int plane = axis - (3 - s.grid.ndim);
        const V stored = at(s, lower, plane);
        const V other = upper.data ? at(s, upper, plane) : T(2) * square(along(s.grid.inverse_spacing, axis)) - stored;
        const V before = scale * stored * passable(s, axis, -1);
        const V after = scale * other * passable(s, axis, 1);
        V diagonal = T(1) + extra + before + after;
        if (leak.data) diagonal += scale * at(s, leak, plane);
        return {-before, diagonal, -after, rhs};
    }
};

// One sweep of Kim (A.5), solved for the change in u.
template <class T> struct AdiSweep {
    int axis;
    Terms<T> terms;
    Weights<T> weights;
    T dt;
    T implicit_dt;  // theta dt
    T share;        // of the constraint that each axis takes
    int first;
    int last;

    GD_SITE Equation<V> equation(const S& s, int c) const {
        const V rhs = first ? dt * terms.force(s, c) : at(s, terms.work, c);
        return weights.equation(s, axis, implicit_dt * terms.rate(s, c),
                                implicit_dt * share * value(s, terms.constraint), rhs);
    }
    GD_SITE Totals<V> accept(const S& s, int c, V change) const {
        Totals<V> totals{};
        if (last) {
            s.store(terms.next, c, at(s, terms.u, c) + change);
            note_change(totals, change);
        } else {
            s.store(terms.work, c, change);
        }
        return totals;
    }
    GD_INLINE AdiSweep usual() const {
        AdiSweep copy = *this;
        copy.weights.upper.data = copy.weights.leak.data = nullptr;
        copy.first = axis == X;
        if (axis == X) copy.last = 0;
        return copy;
    }
};

// One of the solves that additive operator splitting averages.
template <class T> struct AosSweep {
    int axis;
    Terms<T> terms;
    Weights<T> weights;
    T dt;
    T share;
    int first;
    int last;

    GD_SITE Equation<V> equation(const S& s, int c) const {
        const V pull = dt * value(s, terms.constraint);
        return weights.equation(s, axis, dt / share * terms.rate(s, c), pull,
                                at(s, terms.u, c) + pull * at(s, terms.start, c));
    }
    GD_SITE Totals<V> accept(const S& s, int c, V solution) const {
        Totals<V> totals{};
        const V sum = first ? share * solution : at(s, terms.work, c) + share * solution;
        if (last) note_change(totals, sum - at(s, terms.u, c));
        if (last) s.store(terms.next, c, sum);
        else s.store(terms.work, c, sum);
        return totals;
    }
};

// A user's own systems, for solve_tridiagonal.
template <class T> struct Tridiagonal {
    int axis;
    Field<T> lower;
    Field<T> diagonal;
    Field<T> upper;
    Field<T> rhs;
    Field<T> out;

    GD_SITE Equation<V> equation(const S& s, int c) const {
        return {s.inside(axis, -1) > V{} ? at(s, lower, c) : V{}, at(s, diagonal, c),
                s.inside(axis, 1) > V{} ? at(s, upper, c) : V{}, at(s, rhs, c)};
    }
    GD_SITE Totals<V> accept(const S& s, int c, V solution) const {
        s.store(out, c, solution);
        return {solution - solution, V{}};
    }
};

// change = memory * (the last change) + gain * force, then u += change unless `defer`.
template <class T> struct Advance {
    Terms<T> terms;
    Field<T> previous;
    Field<T> change;  // not stored if null
    T memory;
    T gain;
    int defer;

    GD_SITE Totals<V> operator()(const S& s) const {
        Totals<V> totals{};
        for (int c = 0; c < s.channels(); ++c) {
            const V step = memory * value(s, previous, c) + gain * terms.force(s, c);
            if (change.data) s.store(change, c, step);
            if (!defer) s.store(terms.next, c, at(s, terms.u, c) + step);
            note_change(totals, step);
        }
        return totals;
    }
};

// Runs on a row with one entry per image; its peak says whether any image goes on.
template <class T> struct StopTest {
    Field<T> finite;
    Field<T> change;
    Field<T> active;
    T tolerance;

    GD_SITE Totals<V> operator()(const S& s) const {
        const V moving = at(s, change) + at(s, finite) >= splat<V>(tolerance) ? at(s, active) : V{};
        s.store(active, 0, moving);
        return {V{}, moving};
    }
};

}  // namespace gd
