// What the survey measures in each 8 x 8 block. The definition to read is in noise/spectra.py.
#pragma once
#include "site.h"

namespace gd {

constexpr int BLOCK_SIDE = 8;
constexpr int BLOCK_PIXELS = BLOCK_SIDE * BLOCK_SIDE;
constexpr int BANDS = 5;
// The energies of each band in both halves, and in two directions. Then the mean, less the first pixel,
// and 1 if the block shows noise.
enum { ALONG_ROWS = 2 * BANDS, DOWN_COLUMNS, MEAN_RISE, SHOWS_NOISE, BLOCK_MEASURES };

// Its grid has one row, with a place for each block.
template <class T> struct BlockSpectra {
    const T* blocks;  // (batch, channel, block, pixel)
    const T* scales;  // (batch, channel)
    const T* dct;     // [pixel][frequency], along one axis
    T* out;           // (batch, channel, measure, block)

    // Overwrites the pixels.
    template <class V> GD_INLINE void measure(V (&pixels)[BLOCK_PIXELS], T scale, V (&measures)[BLOCK_MEASURES]) const {
        measures[SHOWS_NOISE] = shows_noise(pixels);
        const V first = pixels[0];
        V rise{};
        GD_UNROLL
        for (int y = 0; y < BLOCK_SIDE; ++y) {
            GD_UNROLL
            for (int x = 0; x < BLOCK_SIDE; ++x) {
                V& pixel = pixels[y * BLOCK_SIDE + x];
                rise += (pixel - first) * (T(1) / BLOCK_PIXELS);
                pixel = (pixel - first) * scale;
            }
            transform<1>(pixels + y * BLOCK_SIDE);
        }
        measures[MEAN_RISE] = rise;

        V sums[MEAN_RISE] = {};
        int counts[MEAN_RISE] = {};
        GD_UNROLL
        for (int across = 0; across < BLOCK_SIDE; ++across) {
            transform<BLOCK_SIDE>(pixels + across);
            GD_UNROLL
            for (int down = 0; down < BLOCK_SIDE; ++down) {
                const auto add_to = [&](int group) GD_LAMBDA {
                    sums[group] += square(pixels[down * BLOCK_SIDE + across]);
                    ++counts[group];
                };
                const int frequency = down + across;
                if (frequency > 0) add_to(frequency % 2 * BANDS + smaller((frequency - 1) / 2, BANDS - 1));
                if (down < 3 && across > 4) add_to(ALONG_ROWS);
                if (down > 4 && across < 3) add_to(DOWN_COLUMNS);
            }
        }
        GD_UNROLL
        for (int group = 0; group < MEAN_RISE; ++group) measures[group] = sums[group] * (T(1) / counts[group]);
    }

    // The DCT of a line, in place. Even waves are symmetric about its middle, and odd ones change sign.
    template <int Stride, class V> GD_INLINE void transform(V* line) const {
        constexpr int HALF = BLOCK_SIDE / 2;
        V folded[2][HALF];
        GD_UNROLL
        for (int i = 0; i < HALF; ++i) {
            folded[0][i] = line[i * Stride] + line[(BLOCK_SIDE - 1 - i) * Stride];
            folded[1][i] = line[i * Stride] - line[(BLOCK_SIDE - 1 - i) * Stride];
        }
        GD_UNROLL
        for (int wave = 0; wave < BLOCK_SIDE; ++wave) {
            V sum{};
            GD_UNROLL
            for (int i = 0; i < HALF; ++i) sum += dct[i * BLOCK_SIDE + wave] * folded[wave % 2][i];
            line[wave * Stride] = sum;
        }
    }

    // 1 if no side of the block is constant, and at least two pixels inside it differ from all four neighbours.
    template <class V> GD_INLINE static V shows_noise(const V (&pixels)[BLOCK_PIXELS]) {
        constexpr int LAST = BLOCK_SIDE - 1;
        const V one = splat<V>(T(1));
        V lone{};
        GD_UNROLL
        for (int y = 1; y < LAST; ++y) {
            GD_UNROLL
            for (int x = 1; x < LAST; ++x) {
                const V* const at = pixels + y * BLOCK_SIDE + x;
                const auto differs =
                    (*at != at[-1]) & (*at != at[1]) & (*at != at[-BLOCK_SIDE]) & (*at != at[BLOCK_SIDE]);
                lone += differs ? one : V{};
            }
        }
        GD_UNROLL
        for (int side = 0; side < 4; ++side) {
            const int step = side < 2 ? 1 : BLOCK_SIDE;
            const V* const start = pixels + side % 2 * LAST * (BLOCK_SIDE / step);
            V kept{};
            GD_UNROLL
            for (int i = 1; i < BLOCK_SIDE; ++i) kept = start[i * step] != *start ? lone : kept;
            lone = kept;
        }
        return lone > one ? one : V{};
    }
};

}  // namespace gd
