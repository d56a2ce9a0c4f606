// Runs a kernel of three parts (see site.h) so that each face is measured and converted once.
//
// Each part goes through a few rows before the next one starts. That keeps every loop short enough for the
// processor to work on several vectors at a time. A thread goes down a band of rows, and on through some slices.
#pragma once
#include "rows.h"

namespace gd {

// The upper faces of some rows, across each axis. Rows lie `pitch` apart, and each has a vector's margin before it.
template <class T> struct FaceRows {
    T* across[3];
    int pitch;
};

// Stands in for `Faces` in a kernel's `convert`.
template <class T> struct FaceRun {
    T* begin;
    T* end;

    template <class Function> GD_INLINE void map(Function function) const {
        for (T *at = begin, *const last = end; at < last; at += LANES<T>) store(at, function(load(at)));
    }
};

// Measures `count` rows from `row` on. With `before` 0 or 1, it measures instead the faces that lead to them along
// that axis; what it writes for the other axes is then of no use.
template <int Dimensions, int Usual, class T, class Kernel>
__attribute__((noinline)) void measure_rows(const Grid<T> grid, const Kernel given, RowPlace<T> row, int count,
                                            const FaceRows<T> out, int before) {
    const Kernel kernel = fixed<Usual>(given);
    for (int i = 0; i < count; ++i, row.move_down(grid)) {
        const RowPlace<T> own = before < 0 ? row : row.facing_it(before);
        walk<Dimensions, false, false, Usual>(grid, own, 0, grid.size[X], [&](const auto& s) GD_LAMBDA {
            auto faces = kernel.measure(s);
            const Index at = Index(i) * out.pitch + s.x;
            if (!s.fast && s.x == 0) store(out.across[X] + at - grid.interleaved, faces(X, -1));
            GD_UNROLL
            for (int axis = 3 - Dimensions; axis < 3; ++axis) store(out.across[axis] + at, faces(axis, 1));
        });
    }
}

// `before` holds the faces that lead to the first of the rows, and those that lead to all from the slice before.
template <int Dimensions, int Usual, class T, class Kernel>
__attribute__((noinline)) Totals<Vector<T>> finish_rows(const Grid<T> grid, const Kernel given, RowPlace<T> row,
                                                        int count, FaceRows<T> before, FaceRows<T> after) {
    using V = Vector<T>;
    const Kernel kernel = fixed<Usual>(given);
    Totals<V> totals{};
    for (int i = 0; i < count; ++i, row.move_down(grid)) {
        walk<Dimensions, false, false, Usual>(grid, row, 0, grid.size[X], [&](const auto& s) GD_LAMBDA {
            Faces<V, Dimensions> faces;
            GD_UNROLL
            for (int axis = 3 - Dimensions; axis < 3; ++axis) {
                faces(axis, 1) = load(after.across[axis] + s.x);
                if (axis != X) faces(axis, -1) = load(before.across[axis] + s.x);
            }
            faces(X, -1) = load(after.across[X] + s.x - grid.interleaved);
            s.add(totals, kernel.finish(s, faces));
        });
        before.across[0] += after.pitch;
        before.across[1] = after.across[1];
        for (T*& next : after.across) next += after.pitch;
    }
    return totals;
}

// One thread's share of an image.
template <int Dimensions, int Usual, class T, class Kernel> class FaceBlock {
    using V = Vector<T>;
    static constexpr int GROUP_PIXELS = 1024;  // so that a group's faces stay in the nearest cache
    static constexpr int MARGIN = LANES<T>;
    static constexpr int Z_BUFFERS = Dimensions == 3 ? 2 : 0;

    const Grid<T>& grid;
    const Kernel& kernel;
    const int image, top, bottom;
    const int pitch = int(pieces(grid.size[X], MARGIN) + 1) * MARGIN;
    const int group = std::min(bottom - top, std::max(1, GROUP_PIXELS / pitch));  // in rows
    const Index group_size = Index(group) * pitch;
    const Index slice_size = Index(bottom - top) * pitch;
    const Index buffers_size = 3 * group_size + Z_BUFFERS * slice_size;

    // The buffers across z and y come in pairs, which take turns.
    T* const across_x = scratch<T>(buffers_size) + MARGIN;
    T* const across_y = across_x + group_size;
    T* const across_z = across_y + 2 * group_size;

    void measure(const RowPlace<T>& row, int count, const FaceRows<T>& out, int before = -1) const {
        measure_rows<Dimensions, Usual>(grid, kernel, row, count, out, before);
    }

    __attribute__((noinline)) void convert(T* values, Index count) const {
        const FaceRun<T> run{values - MARGIN, values - MARGIN + count};
        fixed<Usual>(kernel).template convert<V>(run);
    }

    Totals<V> run_slice(int z, bool is_first) const {
        T* const slices[] = {across_z + (z + 1) % 2 * slice_size, across_z + z % 2 * slice_size};
        Totals<V> totals{};
        T* above = nullptr;
        for (int y = top, turn = 0; y < bottom; y += group, turn = !turn) {
            const RowPlace<T> row(grid, image, z, y);
            const int count = std::min(group, bottom - y);
            const Index size = Index(count) * pitch;
            const Index within = Index(y - top) * pitch;
            const FaceRows<T> after{{slices[1] + within, across_y + turn * group_size, across_x}, pitch};
            if (Dimensions == 3 && is_first) {
                measure(row, count, {{slices[0] + within, after.across[1], across_x}, pitch}, 0);
                convert(slices[0] + within, size);
            }
            if (!above) {
                above = across_y + group_size;
                measure(row, 1, {{after.across[0], above, across_x}, pitch}, 1);
                convert(above, pitch);
            }
            measure(row, count, after);
            for (int axis = 3 - Dimensions; axis < 3; ++axis) convert(after.across[axis], size);
            const FaceRows<T> before{{slices[0] + within, above, nullptr}, pitch};
            totals = joined(totals, finish_rows<Dimensions, Usual>(grid, kernel, row, count, before, after));
            above = after.across[1] + size - pitch;
        }
        return totals;
    }

  public:
    FaceBlock(const Grid<T>& grid, const Kernel& kernel, int image, int top, int bottom)
        : grid(grid), kernel(kernel), image(image), top(top), bottom(bottom) {}

    // Runs the slices [front, back).
    Totals<V> run(int front, int back) const {
        // The margins are converted along with the rest, and some processors are slow on what may lie there.
        for (Index row = 0; row < buffers_size; row += pitch) store(across_x - MARGIN + row, V{});
        Totals<V> totals{};
        for (int z = front; z < back; ++z) totals = joined(totals, run_slice(z, z == front));
        return totals;
    }
};

template <int Dimensions, class T, class Kernel>
void run_face_blocks(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    if (grid.valid.data) {  // at a wall, the two sides of a face differ
        return for_rows(grid, launch, [grid, kernel](const RowPlace<T>& row, auto& totals) GD_LAMBDA {
            walk_between_holes<Dimensions>(grid, row, 0, grid.size[X],
                                           [&](const auto& s) GD_LAMBDA { s.add(totals, kernel(s)); });
        });
    }
    specialised(grid, kernel, [&](auto constant) {
        // Colour volumes are too rare for a loop of their own.
        constexpr int usual = Dimensions == 3 && decltype(constant)::value == 3 ? 0 : decltype(constant)::value;
        using Block = FaceBlock<Dimensions, usual, T, Kernel>;
        for_blocks(grid, launch, [&](int image, const Rows& rows) {
            return Block(grid, kernel, image, rows.top, rows.bottom).run(rows.front, rows.back);
        });
    });
}

template <class T, class Kernel> void run_faces(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    if constexpr (GD_SPARE) run_stencil(grid, kernel, launch);
    else if (grid.ndim == 2) run_face_blocks<2>(grid, kernel, launch);
    else run_face_blocks<3>(grid, kernel, launch);
}

}  // namespace gd
