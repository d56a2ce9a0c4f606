// Batched tridiagonal solver for lines of any length, along any axis.
//
// `parts` threads share a line, and each holds CHUNK unknowns in registers: together, one segment.
// A thread eliminates all but its last unknown by the Thomas algorithm, and parallel cyclic
// reduction solves for those. With parts == 1 this is the Thomas algorithm, one thread to a line.
//
// A longer line goes segment by segment. Each is solved in terms of the first unknown of the next,
// x = rhs - upper * next, and a second pass substitutes back.
//
// Equations and solutions pass through shared memory, so access to global memory is coalesced
// whichever way the lines run.
#pragma once
#include "reduce.cuh"

namespace gd {

constexpr int CHUNK = 8;
// Doubles take twice the shared memory, so they get half the threads.
template <class T> constexpr int LINE_THREADS = sizeof(T) == 4 ? THREADS : THREADS / 2;

// lower x[i-1] + x[i] + upper x[i+1] = rhs - reach * next
template <class T> struct Reduced {
    T lower, upper, rhs, reach;
};

template <class T> struct LineMemory {
    static constexpr int SLOTS = LINE_THREADS<T> * (CHUNK + 1);  // the odd pitch avoids bank conflicts
    T lower[SLOTS], upper[SLOTS], rhs[SLOTS];
    Reduced<T> reduced[LINE_THREADS<T>];
    T carried_upper[LINE_THREADS<T>], carried_rhs[LINE_THREADS<T>];  // per line, from segment to segment
};

// Which line, and which part of it, an index stands for. Indices run along memory.
struct Placement {
    bool contiguous;
    int lines, parts;

    GD_INLINE int line(int index, int per_line) const { return contiguous ? index / per_line : index % lines; }
    GD_INLINE int along(int index, int per_line) const { return contiguous ? index % per_line : index / lines; }
    GD_INLINE int thread(int line, int part) const { return contiguous ? line * parts + part : part * lines + line; }
    GD_INLINE int slot(int line, int i) const { return thread(line, i / CHUNK) * (CHUNK + 1) + i % CHUNK; }
};

// Leaves each thread's last unknown, as rhs - reach * next, in memory.reduced.
template <class T> GD_INLINE Reduced<T> reduce_cyclically(LineMemory<T>& memory, Placement place, Reduced<T> e) {
    const int thread = threadIdx.x;
    const int line = place.line(thread, place.parts);
    const int part = place.along(thread, place.parts);
    for (int gap = 1;; gap *= 2) {
        __syncthreads();
        memory.reduced[thread] = e;
        __syncthreads();
        if (gap >= place.parts) return e;
        const Reduced<T> before = part >= gap ? memory.reduced[place.thread(line, part - gap)] : Reduced<T>{};
        const Reduced<T> after =
            part + gap < place.parts ? memory.reduced[place.thread(line, part + gap)] : Reduced<T>{};
        const T pivot = reciprocal(1 - e.lower * before.upper - e.upper * after.lower);
        e = {-e.lower * before.lower * pivot, -e.upper * after.upper * pivot,
             (e.rhs - e.lower * before.rhs - e.upper * after.rhs) * pivot,
             (e.reach - e.lower * before.reach - e.upper * after.reach) * pivot};
    }
}

// Turns the segment's equations in `memory` into x = rhs - upper * next.
template <class T> GD_INLINE void solve_segment(LineMemory<T>& memory, Placement place) {
    const int thread = threadIdx.x;
    const int line = place.line(thread, place.parts);
    const int part = place.along(thread, place.parts);
    const int slot = thread * (CHUNK + 1);
    const bool last = part == place.parts - 1;

    // a[i] y + x[i] + c[i] x[i+1] = d[i], where y is the last unknown of the thread before.
    T a[CHUNK], c[CHUNK], d[CHUNK];
    T a_before = part ? -1 : 0;
    T c_before = part ? 0 : memory.carried_upper[line];
    T d_before = part ? 0 : memory.carried_rhs[line];
    GD_UNROLL
    for (int i = 0; i < CHUNK; ++i) {
        const T lower = memory.lower[slot + i];
        const T pivot = reciprocal(1 - lower * c_before);
        a[i] = a_before = -lower * a_before * pivot;
        c[i] = c_before = memory.upper[slot + i] * pivot;
        d[i] = d_before = (memory.rhs[slot + i] - lower * d_before) * pivot;
    }
    // Now x[i] = d[i] - a[i] y - c[i] x[CHUNK-1].
    GD_UNROLL
    for (int i = CHUNK - 3; i >= 0; --i) {
        d[i] -= c[i] * d[i + 1];
        a[i] -= c[i] * a[i + 1];
        c[i] *= -c[i + 1];
    }
    memory.reduced[thread] = {a[0], c[0], d[0], 0};
    __syncthreads();
    Reduced<T> e{a_before, 0, d_before, c_before};
    if (!last) {
        const Reduced<T> after = memory.reduced[place.thread(line, part + 1)];
        const T pivot = reciprocal(1 - c_before * after.lower);
        e = {a_before * pivot, -c_before * after.upper * pivot, (d_before - c_before * after.rhs) * pivot, 0};
    }
    e = reduce_cyclically(memory, place, e);
    const Reduced<T> y = part ? memory.reduced[place.thread(line, part - 1)] : Reduced<T>{};
    GD_UNROLL
    for (int i = 0; i < CHUNK - 1; ++i) {
        memory.rhs[slot + i] = d[i] - a[i] * y.rhs - c[i] * e.rhs;
        memory.upper[slot + i] = -a[i] * y.reach - c[i] * e.reach;
    }
    memory.rhs[slot + CHUNK - 1] = e.rhs;
    memory.upper[slot + CHUNK - 1] = e.reach;
    if (last) {
        memory.carried_rhs[line] = e.rhs;
        memory.carried_upper[line] = e.reach;
    }
}

template <class T, class System> __global__ void __launch_bounds__(LINE_THREADS<T>, 1)
    run_lines(const Grid<T> grid, const Launch<T> launch, const System given) {
    __shared__ LineMemory<T> memory;
    const int image = blockIdx.x / launch.blocks;
    const auto& system = for_image(given, image);
    const int thread = threadIdx.x;
    const int axis = system.axis;
    if (grid.skips(image)) return;
    const Placement place{axis == X, LINE_THREADS<T> / launch.parts, launch.parts};
    const int n = along(grid.size, axis);
    const int length = place.parts * CHUNK;
    const int segments = (n + length - 1) / length;
    const unsigned lines = unsigned(grid.plane() / n);
    const unsigned groups = (lines + place.lines - 1) / place.lines;
    const int channel = blockIdx.x % launch.blocks / groups;
    const unsigned first_line = blockIdx.x % launch.blocks % groups * place.lines;
    const unsigned inner = axis == X ? grid.size[1] : grid.size[X];

    // Calls visit(site, exists, line, index in the segment, scratch offset) for this thread's share.
    const auto each = [&](int segment, auto visit) {
        for (int k = 0; k < CHUNK; ++k) {
            const int index = thread + k * LINE_THREADS<T>;
            const int line = place.line(index, length);
            const int i = place.along(index, length);
            const int outer = (first_line + line) / inner;
            const int within = (first_line + line) % inner;
            const int at = segment * length + i;
            // `at` runs along the axis, and `outer` and `within` along the other two, in their order.
            const int z = axis == 0 ? at : outer;
            const int y_unless_axis = axis == X ? within : outer;
            const int y = axis == 1 ? at : y_unless_axis;
            const int x = axis == X ? at : within;
            const Site<T, 3> s{grid, image, z, y, x};
            const Index offset = 2 * ((Index(image) * grid.channels + channel) * grid.plane() +
                                      (Index(s.z) * grid.size[1] + s.y) * grid.size[X] + s.x);
            visit(s, first_line + line < lines && at < n, line, i, offset);
        }
    };

    Totals<T> totals{};
    memory.carried_upper[thread] = memory.carried_rhs[thread] = 0;
    for (int segment = 0; segment < segments; ++segment) {
        each(segment, [&](const Site<T, 3>& s, bool exists, int line, int i, Index) {
            const Equation<T> e = exists ? system.equation(s, channel) : Equation<T>{0, 1, 0, 0};
            const T scale = reciprocal(e.diagonal);
            const int slot = place.slot(line, i);
            memory.lower[slot] = e.lower * scale;
            memory.upper[slot] = e.upper * scale;
            memory.rhs[slot] = e.rhs * scale;
        });
        __syncthreads();
        solve_segment(memory, place);
        __syncthreads();
        each(segment, [&](const Site<T, 3>& s, bool exists, int line, int i, Index offset) {
            const int slot = place.slot(line, i);
            if (!exists) return;
            if (segment == segments - 1) return s.add(totals, system.accept(s, channel, memory.rhs[slot]));
            launch.factors[offset] = memory.upper[slot];
            launch.factors[offset + 1] = memory.rhs[slot];
        });
    }
    // A segment's first solution sits in its first slot; two arrays take turns holding it.
    T* next = memory.rhs;
    T* current = memory.upper;
    for (int segment = segments - 2; segment >= 0; --segment) {
        each(segment, [&](const Site<T, 3>& s, bool exists, int line, int i, Index offset) {
            if (!exists) return;
            const T solution = launch.factors[offset + 1] - launch.factors[offset] * next[place.slot(line, 0)];
            if (i == 0) current[place.slot(line, 0)] = solution;
            s.add(totals, system.accept(s, channel, solution));
        });
        __syncthreads();
        T* const spent = next;
        next = current;
        current = spent;
    }
    write_partial(launch.partials, totals);
}

}  // namespace gd
