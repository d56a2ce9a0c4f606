// What the noise sensor does for every pixel. The definitions to read are in noise/sensor/.
#pragma once
#include "site.h"

namespace gd {

// The features of each 8 x 8 block, as noise/sensor/blocks.py lists them.
template <class T> struct MeasureBlocks {
    const T* image;
    T* out;        // (batch, channel, row, column, feature)
    const T* dct;  // [pixel][frequency]
    int height;    // of the image
    int width;

    static constexpr int SIDE = 8;
    static constexpr int RADIAL_BANDS = 6;
    enum { ALONG_ROWS = RADIAL_BANDS, DOWN_COLUMNS, ROBUST, TIES, SKEW, KURTOSIS, MEAN, FEATURES };
    static constexpr double LEAST_ENERGY = 1e-6;
    static constexpr double MOST_DEVIATION = 1e9;
    static constexpr double ROOT_MEAN_OF_GAUSSIAN = 0.822;

    GD_INLINE void operator()(const Grid<T>& grid, Index plane, int row, int column) const {
        T* const features = out + ((plane * grid.size[1] + row) * grid.size[X] + column) * FEATURES;
        T block[SIDE][SIDE];
        features[MEAN] = load_deviations(plane, row, column, block);
        measure_shape(block, features);
        measure_bands(block, features);
    }

    // Fills the block with its pixels less their mean, and returns that mean.
    GD_INLINE T load_deviations(Index plane, int row, int column, T (&block)[SIDE][SIDE]) const {
        const int top = larger(smaller(row * SIDE, height - SIDE), 0);
        const int left = larger(smaller(column * SIDE, width - SIDE), 0);
        T sums[SIDE] = {};
        GD_UNROLL
        for (int y = 0; y < SIDE; ++y) {
            const T* const from = image + (plane * height + smaller(top + y, height - 1)) * width + left;
            GD_UNROLL
            for (int x = 0; x < SIDE; ++x) {
                block[y][x] = from[smaller(x, width - 1)];
                sums[x] += block[y][x];
            }
        }
        const T mean = mean_of_columns(sums, SIDE * SIDE);
        GD_UNROLL
        for (int y = 0; y < SIDE; ++y) {
            GD_UNROLL
            for (int x = 0; x < SIDE; ++x)
                block[y][x] = clamp(block[y][x] - mean, T(-MOST_DEVIATION), T(MOST_DEVIATION));
        }
        return mean;
    }

    GD_INLINE void measure_shape(const T (&block)[SIDE][SIDE], T* features) const {
        // A sum for each column keeps the additions independent of each other.
        T squares[SIDE] = {};
        T cubes[SIDE] = {};
        T fourths[SIDE] = {};
        T ties[SIDE] = {};
        T roots[SIDE] = {};
        GD_UNROLL
        for (int y = 0; y < SIDE; ++y) {
            GD_UNROLL
            for (int x = 0; x < SIDE; ++x) {
                const T squared = square(block[y][x]);
                squares[x] += squared;
                cubes[x] += squared * block[y][x];
                fourths[x] += square(squared) * (T(1) / (SIDE * SIDE));  // divided now, or the sum might overflow
                if (x > 0) ties[x] += T(square(block[y][x] - block[y][x - 1]) < T(LEAST_ENERGY));
                if (y % 2 && x % 2) {
                    const T diagonal = (block[y - 1][x - 1] - block[y][x - 1]) - (block[y - 1][x] - block[y][x]);
                    roots[x] += root(T(0.5) * larger(diagonal, -diagonal));
                }
            }
        }
        const T variance = mean_of_columns(squares, SIDE * SIDE) + T(LEAST_ENERGY);
        const T robust = square(square(mean_of_columns(roots, SIDE * SIDE / 4) / T(ROOT_MEAN_OF_GAUSSIAN)));
        features[ROBUST] = natural_log(robust + T(LEAST_ENERGY));
        features[TIES] = mean_of_columns(ties, SIDE * (SIDE - 1));
        features[SKEW] = mean_of_columns(cubes, SIDE * SIDE) / (variance * root(variance));
        features[KURTOSIS] = natural_log((mean_of_columns(fourths, 1) / square(variance) + 1) / 4);
    }

    // Transforms the block in place.
    GD_INLINE void measure_bands(T (&block)[SIDE][SIDE], T* features) const {
        GD_UNROLL
        for (int y = 0; y < SIDE; ++y) {
            T transformed[SIDE] = {};
            GD_UNROLL
            for (int x = 0; x < SIDE; ++x) {
                GD_UNROLL
                for (int across = 0; across < SIDE; ++across)
                    transformed[across] += block[y][x] * dct[x * SIDE + across];
            }
            GD_UNROLL
            for (int across = 0; across < SIDE; ++across) block[y][across] = transformed[across];
        }
        T sums[ROBUST] = {};
        int counts[ROBUST] = {};
        GD_UNROLL
        for (int down = 0; down < SIDE; ++down) {
            T coefficients[SIDE] = {};
            GD_UNROLL
            for (int y = 0; y < SIDE; ++y) {
                GD_UNROLL
                for (int across = 0; across < SIDE; ++across)
                    coefficients[across] += dct[y * SIDE + down] * block[y][across];
            }
            GD_UNROLL
            for (int across = 0; across < SIDE; ++across) {
                const auto add_to = [&](int band) GD_LAMBDA {
                    sums[band] += square(coefficients[across]);
                    ++counts[band];
                };
                const int frequency = down + across;
                if (frequency == 1) add_to(0);
                if (frequency > 1) add_to(smaller((frequency + 1) / 2, RADIAL_BANDS - 1));
                if (down < 3 && across > 4) add_to(ALONG_ROWS);
                if (down > 4 && across < 3) add_to(DOWN_COLUMNS);
            }
        }
        GD_UNROLL
        for (int band = 0; band < ROBUST; ++band)
            features[band] = natural_log(sums[band] / counts[band] + T(LEAST_ENERGY));
    }

    GD_INLINE static T mean_of_columns(const T (&sums)[SIDE], int count) {
        return (((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7]))) / count;
    }
};

// 1 / variance, where log variance = intercept + slope * log(1 + (image - dark) / soft).
template <class T> struct Precision {
    Field<T> image;  // its first component is the brightness
    Field<T> line;   // the intercept, then the slope
    Field<T> out;
    T dark;
    T inverse_soft;
    T most_log_variance;

    GD_SITE Totals<V> operator()(const S& s) const {
        const V brightness = log_two(T(1) + larger(at(s, image) - dark, V{}) * inverse_soft) * T(1 / LOG2_E);
        const V log_variance = at(s, line, 0) + at(s, line, 1) * brightness;
        const V most = splat<V>(most_log_variance);
        s.store(out, 0, exp_minus<T>(clamp(log_variance, -most, most)));
        return {V{}, V{}};
    }
};

}  // namespace gd
