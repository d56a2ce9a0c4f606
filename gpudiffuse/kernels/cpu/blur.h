// Hands a kernel the local mean of its source. A thread goes down a band of rows. It sums the source across
// slices into lines, blurs each line, and keeps the last few in a ring for the sum down the columns.
#pragma once
#include "rows.h"

namespace gd {

template <int Usual, class T, class Kernel> class BlurredBand {
    using V = Vector<T>;
    static constexpr int WIDEST = 2 * MAX_BLUR_RADIUS + 1;
    // Narrow rows go through each pass in groups, since reading across a store just made is slow.
    static constexpr int GROUP_PIXELS = 1024;

    const Grid<T>& shared_grid;
    const Kernel& shared;
    const int image, z, top, bottom;
    const int width = shared_grid.size[X];
    const int pitch = int(pieces(width, LANES<T>)) * LANES<T>;
    const Index step = shared_grid.interleaved;  // from a pixel to the next
    const int margin = int(pieces(shared.source.radius * step, LANES<T>)) * LANES<T>;
    const int line_pitch = pitch + 2 * margin;
    const int group = std::min(bottom - top, std::max(1, GROUP_PIXELS / pitch));
    const int ring_rows = group + 2 * shared.source.radius;
    T* const ring = scratch<T>(Index(ring_rows) * pitch + Index(group) * line_pitch);
    T* const lines = ring + Index(ring_rows) * pitch + margin;

    GD_INLINE T* next_in_ring(T* row) const { return row + pitch == lines - margin ? ring : row + pitch; }
    GD_INLINE T* in_ring(int y) const { return ring + Index((y - top + shared.source.radius) % ring_rows) * pitch; }

    // Fills the lines from the rows [first, last), which may lie outside the image.
    __attribute__((noinline)) void read(int first, int last) const {
        const Grid<T> grid = shared_grid;
        const Magnitude<T> source = fixed<Usual>(shared).source;
        const int depth = grid.ndim == 3 ? source.radius : 0;
        for (int dz = -depth; dz <= depth; ++dz) {
            const T weight = depth ? tap(source.taps, dz) : T(1);
            const bool adds = dz > -depth;
            T* line = lines;
            for (int y = first; y < last; ++y, line += line_pitch) {
                const RowPlace<T> row(grid, image, mirror(z + dz, grid.size[0]), mirror(y, grid.size[1]));
                walk_points<Usual>(grid, row, [&](const auto& s) GD_LAMBDA {
                    store(line + s.x, weight * source(s) + (adds ? load(line + s.x) : V{}));
                });
            }
        }
    }

    GD_INLINE void mirror_ends(T* line, int radius) const {
        const int pixels = step > 1 ? width / LANES<T> : width;
        for (int i = 1; i <= radius; ++i) {
            for (const int x : {-i, pixels - 1 + i}) {
                if (step > 1) store(line + x * step, load(line + mirror(x, pixels) * step));
                else line[x] = line[mirror(x, pixels)];
            }
        }
    }

    // Blurs the lines into the ring.
    __attribute__((noinline)) void blur(int first, int last) const {
        const Magnitude<T> source = fixed<Usual>(shared).source;
        const Index next = step;
        for (int y = first; y < last; ++y) mirror_ends(lines + Index(y - first) * line_pitch, source.radius);
        const T* line = lines;
        T* out = in_ring(first);
        for (int y = first; y < last; ++y, line += line_pitch, out = next_in_ring(out)) {
            for (int x = 0, end = pitch; x < end; x += LANES<T>) {
                V sum = source.taps[0] * load(line + x);
                for (int i = 1; i <= source.radius; ++i)
                    sum += source.taps[i] * (load(line + x - i * next) + load(line + x + i * next));
                store(out + x, sum);
            }
        }
    }

    __attribute__((noinline)) Totals<V> finish(int first, int last) const {
        const Grid<T> grid = shared_grid;
        const Kernel kernel = fixed<Usual>(shared);
        const int radius = kernel.source.radius;
        T* window[WIDEST] = {in_ring(first - radius)};
        for (int i = 1; i <= 2 * radius; ++i) window[i] = next_in_ring(window[i - 1]);
        Totals<V> totals{};
        for (RowPlace<T> row(grid, image, z, first); row.y < last; row.move_down(grid)) {
            walk_points<Usual>(grid, row, [&](const auto& s) GD_LAMBDA {
                V local = kernel.source.taps[0] * load(window[radius] + s.x);
                for (int i = 1; i <= radius; ++i)
                    local += kernel.source.taps[i] * (load(window[radius - i] + s.x) + load(window[radius + i] + s.x));
                s.add(totals, kernel(s, local));
            });
            for (int i = 0; i < 2 * radius; ++i) window[i] = window[i + 1];
            window[2 * radius] = next_in_ring(window[2 * radius]);
        }
        return totals;
    }

  public:
    BlurredBand(const Grid<T>& grid, const Kernel& kernel, int image, int z, int top, int bottom)
        : shared_grid(grid), shared(kernel), image(image), z(z), top(top), bottom(bottom) {}

    Totals<V> run() const {
        const int radius = shared.source.radius;
        Totals<V> totals{};
        // What lies past a line's end goes into lanes that are not used, but must be finite.
        for (int i = 0; i < group; ++i) std::fill_n(lines + Index(i) * line_pitch + pitch, margin, T(0));
        int held = top - radius;
        for (int y = top; y < bottom; y += group) {
            const int end = std::min(bottom, y + group);
            while (held < end + radius) {
                const int next = std::min(end + radius, held + group);
                read(held, next);
                blur(held, next);
                held = next;
            }
            totals = joined(totals, finish(y, end));
        }
        return totals;
    }
};

template <class T, class Kernel> void run_blurred(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    specialised(grid, kernel, [&](auto constant) {
        using Band = BlurredBand<decltype(constant)::value, T, Kernel>;
        for_blocks(grid, launch, [&](int image, const Rows& rows) {
            Totals<Vector<T>> totals{};
            for (int z = rows.front; z < rows.back; ++z)
                totals = joined(totals, Band(grid, kernel, image, z, rows.top, rows.bottom).run());
            return totals;
        });
    });
}

}  // namespace gd
