// The loops of ../host.h.
#pragma once
#include <limits>
#include <stdexcept>

#include "rows.h"
#include "../host.h"

namespace gd {

template <class T> void run_on_host(const Grid<T>& grid, const Interleave<T>& job, Launch launch) {
    constexpr int W = LANES<T>;
    const Index pixels = grid.plane();
    parallel_for(pieces(grid.batch, W) * grid.channels, launch, [&](Index item) {
        T* const group = job.groups + item * pixels * W;
        // Lanes beyond the last frame get copies of it, which behave as it does.
        T* frames[W];
        for (int lane = 0; lane < W; ++lane) {
            const Index frame = std::min<Index>(item / grid.channels * W + lane, grid.batch - 1);
            frames[lane] = job.frames + (frame * grid.channels + item % grid.channels) * pixels;
        }
        Index x = 0;
        for (; x + W <= pixels; x += W) {
            Vector<T> block[W];
            GD_UNROLL
            for (int i = 0; i < W; ++i) block[i] = load(job.back ? group + (x + i) * W : frames[i] + x);
            transpose<T>(block);
            GD_UNROLL
            for (int i = 0; i < W; ++i) store(job.back ? frames[i] + x : group + (x + i) * W, block[i]);
        }
        for (; x < pixels; ++x) {
            for (int lane = 0; lane < W; ++lane) {
                if (job.back) frames[lane][x] = group[x * W + lane];
                else group[x * W + lane] = frames[lane][x];
            }
        }
    });
}

template <class T> void run_on_host(const Grid<T>& grid, const Separate<T>& job, Launch launch) {
    constexpr Index RUN = 2048;  // pixels, which stay in cache for all their channels
    const Index pixels = grid.plane();
    const Index runs = pieces(pixels, RUN);
    parallel_for(grid.batch * runs, launch, [&](Index item) {
        const int channels = grid.channels;
        const Index first = item % runs * RUN;
        const Index count = std::min(RUN, pixels - first);
        const T* const from = job.pixels + (item / runs * pixels + first) * channels;
        for (int c = 0; c < channels; ++c) {
            T* const to = job.planes + (item / runs * channels + c) * pixels + first;
            for (Index x = 0; x < count; ++x) to[x] = from[x * channels + c];
        }
    });
}

template <class T> void run_on_host(const Grid<T>& grid, const Range<T>& job, Launch launch) {
    using V = Vector<T>;
    constexpr int W = LANES<T>;
    constexpr int AT_ONCE = 3;  // vectors; so each lane keeps to one channel
    constexpr T INFINITE = std::numeric_limits<T>::infinity();
    const int channels = grid.channels;
    if (AT_ONCE % channels) throw std::invalid_argument("Range takes one channel or three");
    const Index runs = pieces(grid.plane(), job.length);
    parallel_for(grid.batch * runs, launch, [&](Index item) {
        const Index first = item % runs * job.length;
        const Index count = std::min<Index>(job.length, grid.plane() - first) * channels;
        const T* const values = job.pixels + (item / runs * grid.plane() + first) * channels;
        V lows[AT_ONCE], highs[AT_ONCE], zeros[AT_ONCE] = {};
        std::fill_n(lows, AT_ONCE, splat<V>(INFINITE));
        std::fill_n(highs, AT_ONCE, splat<V>(-INFINITE));
        Index x = 0;
        for (; x + AT_ONCE * W <= count; x += AT_ONCE * W) {
            GD_UNROLL
            for (int i = 0; i < AT_ONCE; ++i) {
                const V v = load(values + x + i * W);
                lows[i] = smaller(lows[i], v);
                highs[i] = larger(highs[i], v);
                zeros[i] += v - v;  // a minimum drops NaN, so a sum carries it
            }
        }
        T low_lanes[AT_ONCE * W], high_lanes[AT_ONCE * W], zero_lanes[AT_ONCE * W];
        GD_UNROLL
        for (int i = 0; i < AT_ONCE; ++i) {
            store(low_lanes + i * W, lows[i]);
            store(high_lanes + i * W, highs[i]);
            store(zero_lanes + i * W, zeros[i]);
        }
        for (int c = 0; c < channels; ++c) {
            T low = INFINITE, high = -INFINITE, zero = 0;
            for (int lane = c; lane < AT_ONCE * W; lane += channels) {
                low = smaller(low, low_lanes[lane]);
                high = larger(high, high_lanes[lane]);
                zero += zero_lanes[lane];
            }
            for (Index rest = x + c; rest < count; rest += channels) {
                low = smaller(low, values[rest]);
                high = larger(high, values[rest]);
                zero += values[rest] - values[rest];
            }
            // Adding the zero would flush a subnormal value.
            job.out[item * channels + c] = zero == 0 ? low : zero;
            job.out[(grid.batch * runs + item) * channels + c] = zero == 0 ? high : zero;
        }
    });
}

}  // namespace gd
