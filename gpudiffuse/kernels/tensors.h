// Diffusion along a tensor. The definitions to read are in models/cells.py, eigen.py and tensors.py.
#pragma once
#include "operators.h"

namespace gd {

// A symmetric matrix is stored as its upper triangle, row by row, with a plane for each entry.
template <int N> constexpr int ENTRIES = N * (N + 1) / 2;
template <int N> GD_INLINE constexpr int entry(int i, int j) {
    const int row = i < j ? i : j;
    return row * N - row * (row + 1) / 2 + (i + j - row);
}

#define GD_EACH_ENTRY(i, j, N)            \
    GD_UNROLL                             \
    for (int i = 0; i < N; ++i) GD_UNROLL \
    for (int j = i; j < N; ++j)

// One of the squares or cubes of pixels that have the site at a corner. Beyond a border, the image is mirrored.
// Corners and modes are numbered by bits, with bit i for the image's axis i.
template <class S> struct Cell {
    using T = typename S::T;
    using V = typename S::V;
    static constexpr int N = S::ndim;
    static constexpr int CORNERS = 1 << N;

    const S& s;
    int number;  // has a bit for each axis along which the cell lies after the site

    GD_INLINE static int axis(int i) { return i + 3 - N; }
    GD_INLINE int side(int i) const { return number >> i & 1 ? 1 : -1; }
    GD_INLINE V corner(const Field<T>& field, int channel, int bits) const {
        Shift shift;
        GD_UNROLL
        for (int i = 0; i < N; ++i)
            if (bits >> i & 1) shift = shift.moved(axis(i), side(i));
        return s.load(field, channel, shift);
    }
    GD_INLINE V mean(const Field<T>& field, int channel) const {
        V sum = corner(field, channel, 0);
        GD_UNROLL
        for (int bits = 1; bits < CORNERS; ++bits) sum += corner(field, channel, bits);
        return sum * (T(1) / CORNERS);
    }
    // 1 if it has no hole, else 0.
    GD_INLINE V is_whole() const {
        if (!s.has_holes) return splat<V>(T(1));
        return mean(s.grid.valid, 0) == splat<V>(T(1)) ? splat<V>(T(1)) : V{};
    }
    // Differences away from the site along a mode's axes, and sums along the others, all over 2^(N - 1).
    GD_INLINE void modes(const Field<T>& field, int channel, V (&out)[CORNERS]) const {
        GD_UNROLL
        for (int bits = 0; bits < CORNERS; ++bits) out[bits] = corner(field, channel, bits) - at(s, field, channel);
        GD_UNROLL
        for (int i = 0; i < N; ++i) {
            GD_UNROLL
            for (int bits = 0; bits < CORNERS; ++bits) {
                if (bits >> i & 1) continue;
                const V nearer = out[bits];
                out[bits] = out[bits | 1 << i] + nearer;
                out[bits | 1 << i] -= nearer;
            }
        }
        GD_UNROLL
        for (int bits = 0; bits < CORNERS; ++bits) out[bits] *= T(2) / CORNERS;
    }
    // The difference along the cell's edge that starts at the site; 0 across a wall.
    GD_INLINE V edge(const Field<T>& field, int channel, int i) const {
        return neighbour(s, field, channel, axis(i), side(i)) - at(s, field, channel);
    }
};

template <class S, class Visit> GD_INLINE void for_cells(const S& s, Visit visit) {
    if constexpr (S::unrolls) {
        GD_UNROLL
        for (int number = 0; number < Cell<S>::CORNERS; ++number) visit(Cell<S>{s, number});
    } else {
        GD_ROLLED
        for (int number = 0; number < Cell<S>::CORNERS; ++number) visit(Cell<S>{s, number});
    }
}

constexpr double STEEPEST = 1e15;  // its square is still a float

// The mean of grad u (grad u)' over a pixel's cells and channels.
template <class T> struct GradientProducts {
    Field<T> u;
    Field<T> out;

    GD_SITE Totals<V> operator()(const S& s) const {
        constexpr int N = S::ndim;
        const V steepest = splat<V>(T(STEEPEST));
        V sums[ENTRIES<N>] = {};
        for (int c = 0; c < s.channels(); ++c) {
            for_cells(s, [&](const Cell<S>& cell) GD_LAMBDA {
                const V whole = cell.is_whole();
                V modes[Cell<S>::CORNERS], slopes[N];
                cell.modes(u, c, modes);
                GD_UNROLL
                for (int i = 0; i < N; ++i) {
                    const T scale = cell.side(i) * s.inverse_spacing(cell.axis(i));
                    slopes[i] = whole * clamp(modes[1 << i] * scale, -steepest, steepest);
                    if (!s.has_holes) continue;
                    const V along_edge = clamp(cell.edge(u, c, i) * scale, -steepest, steepest);
                    sums[entry<N>(i, i)] += (T(1) - whole) * square(along_edge);
                }
                GD_EACH_ENTRY(i, j, N) sums[entry<N>(i, j)] += slopes[i] * slopes[j];
            });
        }
        GD_UNROLL
        for (int n = 0; n < ENTRIES<N>; ++n) s.store(out, n, sums[n] * (T(1) / (Cell<S>::CORNERS * s.channels())));
        return {V{}, V{}};
    }
};

// A symmetric filter along one axis of a single plane, which is mirrored at its borders.
template <class T> struct FilterAxis {
    Field<T> source;
    Field<T> out;
    const T* taps;  // from the centre outwards
    int radius;
    int axis;

    GD_SITE Totals<V> operator()(const S& s) const {
        s.store(out, 0, s.filtered(source, axis, taps, radius));
        return {V{}, V{}};
    }
};

constexpr int JACOBI_SWEEPS = 4;

// Leaves the eigenvalues on the diagonal of `matrix`, and the eigenvectors in the columns of `vectors`.
template <class T, int N, class V> GD_INLINE void diagonalise(V (&matrix)[ENTRIES<N>], V (&vectors)[N][N]) {
    GD_UNROLL
    for (int n = 0; n < N * N; ++n) vectors[n / N][n % N] = splat<V>(T(n / N == n % N));
    GD_ROLLED
    for (int sweep = 0; sweep < (N == 2 ? 1 : JACOBI_SWEEPS); ++sweep) {
        GD_EACH_ENTRY(p, q, N) {
            if (p == q) continue;
            const V off = matrix[entry<N>(p, q)];
            const V half_gap = T(0.5) * (matrix[entry<N>(q, q)] - matrix[entry<N>(p, p)]);
            const V reach = magnitude(half_gap) + root(square(half_gap) + square(off) + T(TINY));
            const V tangent = (half_gap < V{} ? -off : off) / reach;
            const V cosine = T(1) / root(T(1) + square(tangent));
            const auto rotate = [&](V& first, V& second) GD_LAMBDA {
                const V turned = cosine * (first - tangent * second);
                second = cosine * (second + tangent * first);
                first = turned;
            };
            matrix[entry<N>(p, p)] -= tangent * off;
            matrix[entry<N>(q, q)] += tangent * off;
            matrix[entry<N>(p, q)] = V{};
            if constexpr (N == 3) rotate(matrix[entry<N>(3 - p - q, p)], matrix[entry<N>(3 - p - q, q)]);
            GD_UNROLL
            for (int i = 0; i < N; ++i) rotate(vectors[i][p], vectors[i][q]);
        }
    }
}

// Turns the structure tensor into the diffusion tensor, which has the same eigenvectors. `out` may be `structure`.
template <class T> struct DiffusionTensor {
    Field<T> structure;
    Field<T> out;
    T inverse_k2;  // 0 if no direction diffuses for being flat
    int kind;
    T coherence;  // 0 if none diffuses for being coherent
    T alpha;

    template <class V> GD_INLINE V diffusivity(V variation, V greatest) const {
        V value{};
        if (inverse_k2 > 0) value = edge_stopping<T>(kind, variation * inverse_k2);
        if (coherence > 0) {
            const V ratio = smaller(coherence / (greatest - variation + T(TINY)), splat<V>(T(STEEPEST)));
            value = larger(value, alpha + (T(1) - alpha) * exp_minus<T>(smaller(square(ratio), splat<V>(T(80)))));
        }
        return value;
    }
    template <int N, class S, class V = typename S::V> GD_INLINE void convert(const S& s) const {
        V trace = splat<V>(T(TINY));
        GD_UNROLL
        for (int i = 0; i < N; ++i) trace += at(s, structure, entry<N>(i, i));
        const V scale = T(1) / trace;
        V matrix[ENTRIES<N>], vectors[N][N], values[N], greatest{};
        GD_UNROLL
        for (int n = 0; n < ENTRIES<N>; ++n) matrix[n] = at(s, structure, n) * scale;
        diagonalise<T>(matrix, vectors);
        GD_UNROLL
        for (int i = 0; i < N; ++i) {
            values[i] = larger(matrix[entry<N>(i, i)], V{}) * trace;
            greatest = larger(greatest, values[i]);
        }
        GD_UNROLL
        for (int i = 0; i < N; ++i) values[i] = diffusivity(values[i], greatest);
        GD_EACH_ENTRY(i, j, N) {
            V sum{};
            GD_UNROLL
            for (int k = 0; k < N; ++k) sum += values[k] * vectors[i][k] * vectors[j][k];
            s.store(out, entry<N>(i, j), sum);
        }
    }
    GD_SITE Totals<V> operator()(const S& s) const {
        if (s.grid.ndim == 2) convert<2>(s);
        else convert<3>(s);
        return {V{}, V{}};
    }
};

constexpr double TWIST_SHARE = 1.0 / 3;

// S u = -div(D grad u)
template <class T> struct TensorDiffusion {
    Diffusion<T> io;
    Field<T> tensor;

    // One cell's part of S u, times the number of cells.
    template <class S, class V = typename S::V> GD_INLINE V outflow(const S& s, const Cell<S>& cell, int c) const {
        constexpr int N = S::ndim;
        V d[ENTRIES<N>], modes[Cell<S>::CORNERS];
        GD_EACH_ENTRY(i, j, N) {
            const T scale = s.inverse_spacing(cell.axis(i)) * s.inverse_spacing(cell.axis(j));
            d[entry<N>(i, j)] = cell.mean(tensor, entry<N>(i, j)) * scale;
        }
        cell.modes(io.u, c, modes);
        V sum{}, trace{}, along_edges{};
        GD_EACH_ENTRY(i, j, N) {
            const V value = d[entry<N>(i, j)];
            if (i == j) {
                sum -= value * modes[1 << i];
                trace += value;
                if (s.has_holes) along_edges -= value * cell.edge(io.u, c, i);
                continue;
            }
            const V within = s.inside(cell.axis(i), cell.side(i)) * s.inside(cell.axis(j), cell.side(j));
            sum -= T(cell.side(i) * cell.side(j)) * within * value * (modes[1 << i] + modes[1 << j]);
            const V twist = d[entry<N>(i, i)] + d[entry<N>(j, j)] - T(2) * magnitude(value);
            sum += T(TWIST_SHARE) * twist * modes[1 << i | 1 << j];
        }
        if constexpr (N == 3) sum -= T(TWIST_SHARE) * trace * modes[7];
        if (s.has_holes) sum = cell.is_whole() > V{} ? sum : along_edges * (T(1) / N);
        return T(2) * sum;
    }
    GD_SITE Totals<V> operator()(const S& s) const {
        return write_result(s, io, [&](int c) GD_LAMBDA {
            V sum{};
            for_cells(s, [&](const Cell<S>& cell) GD_LAMBDA { sum += outflow(s, cell, c); });
            return sum * (T(1) / Cell<S>::CORNERS);
        });
    }
};

}  // namespace gd
