// One stage of the learned method and its gradient, fused so that features stay in cache. On a CPU
// this trains several times faster than the same stage in PyTorch operations.
//
//     response = analysis * image
//     stop     = 1 / (1 + precision * (pooling * response^2))
//     gate     = mixing * stop
//     result   = synthesis * (gate^2 * response)
//
// Images are padded by REACH on every side and flattened. Matrices are stored [input][output].
#include <algorithm>
#include <vector>

#include "cpu/products.h"

using namespace gd;

namespace {

constexpr int TAPS = 5, WINDOW = TAPS * TAPS, REACH = TAPS / 2;
constexpr int MOST_FILTERS = 48, MOST_CHANNELS = 6;
// Positions are taken a run at a time. Each row of features has a margin, which stays zero.
constexpr int RUN = 128, MARGIN = 16, STRIDE = RUN + MARGIN;
using Features = float[MOST_FILTERS * STRIDE];

// As fused.py lays it out.
struct Shape {
    int images, channels, filters, height, width;
};

std::vector<float> transposed(const float* matrix, int rows, int columns) {
    std::vector<float> out(rows * columns);
    for (int row = 0; row < rows; ++row)
        for (int column = 0; column < columns; ++column) out[column * rows + row] = matrix[row * columns + column];
    return out;
}

// The gradient of a matrix: the sum over positions of input[row] * output[column], kept lane by lane.
struct MatrixGradient {
    static constexpr int COLUMNS_AT_ONCE = 4;
    int rows, columns;
    std::vector<Floats> sums = std::vector<Floats>(rows * columns);

    template <int RowsAtOnce> void add(const float* inputs, const int* offsets, const float* outputs) {
        constexpr int HELD = RowsAtOnce * COLUMNS_AT_ONCE;
        for (int row = 0; row < rows; row += RowsAtOnce) {
            for (int column = 0; column < columns; column += COLUMNS_AT_ONCE) {
                Floats held[HELD];
                GD_UNROLL
                for (int k = 0; k < HELD; ++k) held[k] = sum(row + k / COLUMNS_AT_ONCE, column + k % COLUMNS_AT_ONCE);
                for (int x = 0; x < RUN; x += LANES<float>) {
                    GD_UNROLL
                    for (int k = 0; k < HELD; ++k) {
                        const Floats input = load(inputs + offsets[row + k / COLUMNS_AT_ONCE] + x);
                        held[k] += input * load(outputs + (column + k % COLUMNS_AT_ONCE) * STRIDE + x);
                    }
                }
                GD_UNROLL
                for (int k = 0; k < HELD; ++k) sum(row + k / COLUMNS_AT_ONCE, column + k % COLUMNS_AT_ONCE) = held[k];
            }
        }
    }

    GD_INLINE Floats& sum(int row, int column) { return sums[row * columns + column]; }

    // Writes the matrix, and starts again from zero.
    void drain(float* out) {
        for (size_t i = 0; i < sums.size(); ++i) {
            out[i] = 0;
            for (int lane = 0; lane < LANES<float>; ++lane) out[i] += sums[i][lane];
            sums[i] = Floats{};
        }
    }
};

struct Stage {
    const int channels, filters, pitch, plane, positions;
    std::vector<int> window;        // where each tap of each channel lies, from a position
    std::vector<int> feature_rows;  // where each filter's row of features lies
    std::vector<float> present;     // 1 at the positions of pixels, and 0 in the padding between rows
    alignas(64) Features response, energy, stop, gate, flux;
    alignas(64) float taps[(MOST_CHANNELS * WINDOW + 1) * STRIDE] = {};

    explicit Stage(const Shape& shape)
        : channels(shape.channels),
          filters(shape.filters),
          pitch(shape.width + 2 * REACH),
          plane((shape.height + 2 * REACH) * pitch),
          positions(shape.height * pitch),
          present(positions + RUN) {
        for (int channel = 0; channel < channels; ++channel)
            for (int tap = 0; tap < WINDOW; ++tap) window.push_back(channel * plane + tap / TAPS * pitch + tap % TAPS);
        for (int filter = 0; filter < filters; ++filter) feature_rows.push_back(filter * STRIDE);
        for (int position = 0; position < positions; ++position) present[position] = position % pitch < shape.width;
    }

    // Calls finish(index in a Features, x, value) for the product of a square matrix and some features.
    template <class Finish> GD_INLINE void across_filters(const float* matrix, const float* features, Finish finish) {
        multiply<4>(matrix, features, feature_rows.data(), filters, filters, RUN,
                    [&](int filter, int x, Floats sum) GD_LAMBDA { finish(filter * STRIDE + x, x, sum); });
    }

    // Likewise for a bank of filters, [tap][filter], on the run of an image that begins at `start`.
    template <class Finish> GD_INLINE void filter(const float* bank, const float* image, int start, Finish finish) {
        multiply<4>(bank, image + start, window.data(), WINDOW * channels, filters, RUN,
                    [&](int filter, int x, Floats sum)
                        GD_LAMBDA { finish(filter * STRIDE + x, sum * load(&present[start + x])); });
    }

    // Fills the features of one run.
    void respond(const float* image, const float* precision, int start, const float* analysis, const float* pooling,
                 const float* mixing) {
        filter(analysis, image, start, [&](int i, Floats sum) GD_LAMBDA {
            store(response + i, sum);
            store(energy + i, sum * sum);
        });
        across_filters(pooling, energy, [&](int i, int x, Floats sum) GD_LAMBDA {
            store(stop + i, reciprocal(1.0f + sum * load(precision + start + x)));
        });
        across_filters(mixing, stop, [&](int i, int, Floats sum) GD_LAMBDA {
            store(gate + i, sum);
            store(flux + i, sum * sum * load(response + i));
        });
    }

    // Adds the transposed filters' response to an image. `bank` is [filter][tap].
    void spread(const float* bank, const float* features, float* image) {
        multiply<TAPS>(bank, features, feature_rows.data(), filters, WINDOW * channels, RUN,
                       [&](int tap, int x, Floats sum) GD_LAMBDA { store(taps + tap * STRIDE + MARGIN + x, sum); });
        for (int first = 0; first < WINDOW * channels; first += TAPS) {
            for (int x = 0; x < STRIDE; x += LANES<float>) {
                Floats sum = load(image + window[first] + x);
                for (int dx = 0; dx < TAPS; ++dx) sum += load(taps + (first + dx) * STRIDE + MARGIN + x - dx);
                store(image + window[first] + x, sum);
            }
        }
    }
};

}  // namespace

// Every image buffer has spare floats at its end. Each image has its own pooling and mixing.
extern "C" void forward(const Shape* shape, const float* images, const float* precisions, const float* analysis,
                        const float* pooling, const float* mixing, const float* synthesis, float* results) {
    FlushSubnormals flush;
    Stage stage(*shape);
    const int image_size = stage.channels * stage.plane, matrix_size = stage.filters * stage.filters;
    const auto synthesis_t = transposed(synthesis, WINDOW * stage.channels, stage.filters);
    for (int n = 0; n < shape->images; ++n) {
        for (int start = 0; start < stage.positions; start += RUN) {
            stage.respond(images + n * image_size, precisions + n * stage.plane, start, analysis,
                          pooling + n * matrix_size, mixing + n * matrix_size);
            stage.spread(synthesis_t.data(), stage.flux, results + n * image_size + start);
        }
    }
}

// A name that starts with d_ is the gradient of the loss with respect to what follows.
extern "C" void backward(const Shape* shape, const float* images, const float* precisions, const float* analysis,
                         const float* pooling, const float* mixing, const float* synthesis, const float* d_results,
                         float* d_images, float* d_log_precisions, float* d_analysis, float* d_pooling, float* d_mixing,
                         float* d_synthesis) {
    FlushSubnormals flush;
    Stage stage(*shape);
    const int filters = stage.filters, taps = WINDOW * stage.channels;
    const int image_size = stage.channels * stage.plane, matrix_size = filters * filters;
    const auto analysis_t = transposed(analysis, taps, filters);
    MatrixGradient of_analysis{taps, filters}, of_synthesis{taps, filters};
    MatrixGradient of_pooling{filters, filters}, of_mixing{filters, filters};
    alignas(64) Features d_response, d_gate, d_pooled;
    for (int n = 0; n < shape->images; ++n) {
        const float* image = images + n * image_size;
        const float* d_result = d_results + n * image_size;
        const float* precision = precisions + n * stage.plane;
        float* d_log_precision = d_log_precisions + n * stage.plane;
        const auto pooling_t = transposed(pooling + n * matrix_size, filters, filters);
        const auto mixing_t = transposed(mixing + n * matrix_size, filters, filters);
        for (int start = 0; start < stage.positions; start += RUN) {
            stage.respond(image, precision, start, analysis, pooling + n * matrix_size, mixing + n * matrix_size);
            stage.filter(synthesis, d_result, start, [&](int i, Floats d_flux) GD_LAMBDA {
                const Floats gate = load(stage.gate + i);
                store(d_response + i, d_flux * gate * gate);
                store(d_gate + i, 2.0f * d_flux * gate * load(stage.response + i));
            });
            stage.across_filters(mixing_t.data(), d_gate, [&](int i, int x, Floats d_stop) GD_LAMBDA {
                const Floats stop = load(stage.stop + i);
                float* const total = d_log_precision + start + x;
                store(total, load(total) - d_stop * stop * (1.0f - stop));
                store(d_pooled + i, -d_stop * stop * stop * load(precision + start + x));
            });
            stage.across_filters(pooling_t.data(), d_pooled, [&](int i, int, Floats d_energy) GD_LAMBDA {
                store(d_response + i, load(d_response + i) + 2.0f * d_energy * load(stage.response + i));
            });
            of_synthesis.add<TAPS>(d_result + start, stage.window.data(), stage.flux);
            of_mixing.add<4>(stage.stop, stage.feature_rows.data(), d_gate);
            of_pooling.add<4>(stage.energy, stage.feature_rows.data(), d_pooled);
            of_analysis.add<TAPS>(image + start, stage.window.data(), d_response);
            stage.spread(analysis_t.data(), d_response, d_images + n * image_size + start);
        }
        of_pooling.drain(d_pooling + n * matrix_size);
        of_mixing.drain(d_mixing + n * matrix_size);
    }
    of_analysis.drain(d_analysis);
    of_synthesis.drain(d_synthesis);
}
