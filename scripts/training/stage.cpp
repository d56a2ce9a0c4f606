// One stage of the learned methods and its gradient, fused so that features stay in cache. On a CPU
// this trains several times faster than the same stage in PyTorch operations.
//
//     response = analysis * image
//     stop[0]  = 1 / (1 + precision * (pooling * (energy_gain * response^2)))
//     stop[k]  = stop[k - 1] + stop[0] * (coupling[k] * (smoothing[k] * stop[k - 1] - 1/2))
//     gate     = mixing * stop[last]
//     result   = synthesis * ((flux_gain * gate)^2 * response)
//
// Each lane of a vector is another image. A cell is a place at which the filters are applied.
// Features are stored [cell][feature], and matrices [input][output].
// A name that starts with d_ is the gradient of the loss with respect to what follows.
#include <algorithm>
#include <vector>

namespace {

using V = float __attribute__((vector_size(32), aligned(4)));
constexpr int LANES = 8;
constexpr int REACH = 2;  // the padding of an image
constexpr int RUN = 12;   // cells whose features fit in the first-level cache
// A block of sums that fills the registers. Every number of features is a multiple of WIDE.
constexpr int TALL = 3, WIDE = 4;
constexpr int NEIGHBOURS = 9;

// These three are as fused.py lays them out.
struct Shape {
    int channels, stride, rows, columns, window, filters, pools, rounds;
};

struct Inputs {
    V *image, *precision, *energy_gain, *flux_gain;
    float *analysis, *pooling, *mixing, *synthesis, *smoothing, *coupling;
};

struct Kept {
    V *response, *gate, *stops;
};

struct Vectors {
    std::vector<float> floats;
    explicit Vectors(int count) : floats((count + 1) * LANES) {}
    operator V*() { return reinterpret_cast<V*>((reinterpret_cast<size_t>(floats.data()) + 31) / 32 * 32); }
};

// out = in * matrix, for a run of cells.
void multiply(const V* in, int inputs, const float* matrix, int outputs, V* out) {
    for (int cell = 0; cell < RUN; cell += TALL) {
        for (int first = 0; first < outputs; first += WIDE) {
            V sums[TALL * WIDE] = {};
            for (int i = 0; i < inputs; ++i) {
#pragma GCC unroll 16
                for (int k = 0; k < TALL * WIDE; ++k)
                    sums[k] += in[(cell + k % TALL) * inputs + i] * matrix[i * outputs + first + k / TALL];
            }
#pragma GCC unroll 16
            for (int k = 0; k < TALL * WIDE; ++k) out[(cell + k % TALL) * outputs + first + k / TALL] = sums[k];
        }
    }
}

std::vector<float> transposed(const float* matrix, int rows, int columns) {
    std::vector<float> out(rows * columns);
    for (int row = 0; row < rows; ++row)
        for (int column = 0; column < columns; ++column) out[column * rows + row] = matrix[row * columns + column];
    return out;
}

// The gradient of a matrix: the sum over cells of in[row] * d_out[column], kept lane by lane.
struct MatrixGradient {
    int rows, columns;
    Vectors sums{rows * columns};

    template <int Rows> void add_rows(int row, const V* in, const V* d_out) {
        V* const first = static_cast<V*>(sums) + row * columns;
        for (int column = 0; column < columns; column += WIDE) {
            V held[Rows * WIDE];
#pragma GCC unroll 16
            for (int k = 0; k < Rows * WIDE; ++k) held[k] = first[k % Rows * columns + column + k / Rows];
#pragma GCC unroll 1
            for (int cell = 0; cell < RUN; ++cell) {
#pragma GCC unroll 16
                for (int k = 0; k < Rows * WIDE; ++k)
                    held[k] += in[cell * rows + row + k % Rows] * d_out[cell * columns + column + k / Rows];
            }
#pragma GCC unroll 16
            for (int k = 0; k < Rows * WIDE; ++k) first[k % Rows * columns + column + k / Rows] = held[k];
        }
    }

    void add(const V* in, const V* d_out) {
        int row = 0;
        for (; row + TALL <= rows; row += TALL) add_rows<TALL>(row, in, d_out);
        for (; row < rows; ++row) add_rows<1>(row, in, d_out);
    }

    void add_to(float* out) {
        const V* const all = sums;
        for (int i = 0; i < rows * columns; ++i)
            for (int lane = 0; lane < LANES; ++lane) out[i] += all[i][lane];
    }
};

// Where the cells lie. The last run is filled up with cells that see nothing and change nothing.
struct Cells : Shape {
    const int count = rows * columns;
    const int stored = (count + RUN - 1) / RUN * RUN;
    const int pitch = columns * stride + 2 * REACH;
    std::vector<int> taps;

    explicit Cells(const Shape& shape) : Shape(shape) {
        const int side = stride + 2 * REACH;
        const int plane = (rows * stride + 2 * REACH) * pitch;
        for (int i = 0; i < channels * side * side; ++i)
            taps.push_back(i / (side * side) * plane + i / side % side * pitch + i % side);
    }

    int corner(int cell) const { return (cell / columns * pitch + cell % columns) * stride; }

    void gather(const V* image, int start, V* windows) const {
        for (int k = 0; k < RUN; ++k) {
            V* const out = windows + k * window;
            const V* const from = image + corner(start + k);
            const int seen = start + k < count ? taps.size() : 0;
            for (int i = 0; i < seen; ++i) out[i] = from[taps[i]];
            for (int i = seen; i < window; ++i) out[i] = V{};
        }
    }

    void scatter(const V* windows, int start, V* image) const {
        const int seen = taps.size();
        for (int k = 0; k < std::min(RUN, count - start); ++k) {
            V* const to = image + corner(start + k);
            for (int i = 0; i < seen; ++i) to[taps[i]] += windows[k * window + i];
        }
    }

    // Calls visit(tap, neighbouring cell) for those of the 3 x 3 around a cell that exist.
    template <class Visit> void around(int cell, Visit visit) const {
        if (cell >= count) return;
        for (int tap = 0; tap < NEIGHBOURS; ++tap) {
            const int y = cell / columns + tap / 3 - 1;
            const int x = cell % columns + tap % 3 - 1;
            if (y >= 0 && y < rows && x >= 0 && x < columns) visit(tap, y * columns + x);
        }
    }

    void smooth(const V* stop, const float* weights, int start, V* smoothed) const {
        for (int k = 0; k < RUN; ++k) {
            V* const out = smoothed + k * pools;
            std::fill_n(out, pools, V{} - 0.5f);
            around(start + k, [&, pools = pools](int tap, int other) {
                for (int p = 0; p < pools; ++p) out[p] += weights[tap * pools + p] * stop[other * pools + p];
            });
        }
    }
};

// Calls body(cell of the run, feature, index in the run's features).
template <class Body> void for_run(int features, Body body) {
    for (int k = 0; k < RUN; ++k)
        for (int f = 0; f < features; ++f) body(k, f, k * features + f);
}

}  // namespace

extern "C" void forward(const Shape* shape, const Inputs* inputs, const Kept* kept, V* result) {
    const Cells cells(*shape);
    const Inputs in = *inputs;
    const int F = cells.filters, P = cells.pools, plane = cells.stored * P;
    Vectors buffers[] = {Vectors(RUN * cells.window), Vectors(RUN * F), Vectors(RUN * P)};
    V *const windows = buffers[0], *const by_filter = buffers[1], *const by_pool = buffers[2];

    for (int start = 0; start < cells.count; start += RUN) {
        V *const response = kept->response + start * F, *const stop = kept->stops + start * P;
        cells.gather(in.image, start, windows);
        multiply(windows, cells.window, in.analysis, F, response);
        for_run(F, [=](int, int f, int i) { by_filter[i] = in.energy_gain[f] * response[i] * response[i]; });
        multiply(by_filter, F, in.pooling, P, by_pool);
        for_run(P, [=](int k, int, int i) { stop[i] = 1 / (1 + by_pool[i] * in.precision[start + k]); });
    }
    for (int round = 0; round < cells.rounds; ++round) {
        for (int start = 0; start < cells.count; start += RUN) {
            const V* const first = kept->stops + start * P;
            V *const before = kept->stops + round * plane + start * P, *const after = before + plane;
            cells.smooth(kept->stops + round * plane, in.smoothing + round * NEIGHBOURS * P, start, by_pool);
            multiply(by_pool, P, in.coupling + round * P * P, P, after);
            for_run(P, [=](int, int, int i) { after[i] = before[i] + first[i] * after[i]; });
        }
    }
    const auto synthesis_t = transposed(in.synthesis, cells.window, F);
    for (int start = 0; start < cells.count; start += RUN) {
        V *const response = kept->response + start * F, *const gate = kept->gate + start * F;
        multiply(kept->stops + cells.rounds * plane + start * P, P, in.mixing, F, gate);
        for_run(F, [=](int, int f, int i) {
            const V root = in.flux_gain[f] * gate[i];
            by_filter[i] = root * root * response[i];
        });
        multiply(by_filter, F, synthesis_t.data(), cells.window, windows);
        cells.scatter(windows, start, result);
    }
}

// Adds to `gradients`, and overwrites what was kept.
extern "C" void backward(const Shape* shape, const Inputs* inputs, const Kept* kept, const V* d_result,
                         const Inputs* gradients) {
    const Cells cells(*shape);
    const Inputs in = *inputs, d = *gradients;
    const int F = cells.filters, P = cells.pools, plane = cells.stored * P;
    Vectors buffers[] = {
        Vectors(RUN * cells.window), Vectors(RUN * F), Vectors(RUN * F), Vectors(RUN * P), Vectors(RUN * P),
        Vectors(3 * plane)};
    V *const windows = buffers[0], *const by_filter = buffers[1], *const d_by_filter = buffers[2];
    V *const by_pool = buffers[3], *const d_by_pool = buffers[4];
    V *const d_stop = buffers[5], *const d_log_first = d_stop + plane, *const d_smoothed = d_log_first + plane;

    MatrixGradient of_synthesis{cells.window, F}, of_mixing{P, F};
    const auto mixing_t = transposed(in.mixing, P, F);
    for (int start = 0; start < cells.count; start += RUN) {
        V *const response = kept->response + start * F, *const gate = kept->gate + start * F;
        cells.gather(d_result, start, windows);
        multiply(windows, cells.window, in.synthesis, F, d_by_filter);
        for_run(F, [=](int, int f, int i) {
            const V root = in.flux_gain[f] * gate[i];
            const V d_flux = d_by_filter[i];
            const V d_root = 2 * d_flux * root * response[i];
            by_filter[i] = root * root * response[i];
            d.flux_gain[f] += d_root * gate[i];
            d_by_filter[i] = d_root * in.flux_gain[f];
            gate[i] = d_flux * root * root;  // from here on, the gate's place holds d_response
        });
        of_synthesis.add(windows, by_filter);
        of_mixing.add(kept->stops + cells.rounds * plane + start * P, d_by_filter);
        multiply(d_by_filter, F, mixing_t.data(), P, d_stop + start * P);
    }
    of_synthesis.add_to(d.synthesis);
    of_mixing.add_to(d.mixing);

    for (int round = cells.rounds - 1; round >= 0; --round) {
        const V* const before = kept->stops + round * plane;
        const float* const smoothing = in.smoothing + round * NEIGHBOURS * P;
        MatrixGradient of_coupling{P, P}, of_smoothing{NEIGHBOURS, P};
        const auto coupling_t = transposed(in.coupling + round * P * P, P, P);
        for (int start = 0; start < cells.count; start += RUN) {
            cells.smooth(before, smoothing, start, by_pool);
            for_run(P, [=, first = kept->stops](int, int, int i) {
                const int at = start * P + i;
                d_by_pool[i] = d_stop[at] * first[at];
                d_log_first[at] += d_stop[at] * (before[plane + at] - before[at]);
            });
            of_coupling.add(by_pool, d_by_pool);
            multiply(d_by_pool, P, coupling_t.data(), P, d_smoothed + start * P);
        }
        V* const d_smoothing = of_smoothing.sums;
        for (int cell = 0; cell < cells.count; ++cell) {
            cells.around(cell, [=](int tap, int other) {
                for (int p = 0; p < P; ++p) {
                    d_smoothing[tap * P + p] += d_smoothed[cell * P + p] * before[other * P + p];
                    d_stop[other * P + p] += d_smoothed[cell * P + p] * smoothing[tap * P + p];
                }
            });
        }
        of_coupling.add_to(d.coupling + round * P * P);
        of_smoothing.add_to(d.smoothing + round * NEIGHBOURS * P);
    }

    MatrixGradient of_pooling{F, P}, of_analysis{cells.window, F};
    const auto pooling_t = transposed(in.pooling, F, P);
    const auto analysis_t = transposed(in.analysis, cells.window, F);
    for (int start = 0; start < cells.count; start += RUN) {
        const V *const response = kept->response + start * F, *const stop = kept->stops + start * P;
        V* const d_response = kept->gate + start * F;
        for_run(P, [=](int k, int, int i) {
            const V d_log_stop = d_log_first[start * P + i] + d_stop[start * P + i] * stop[i];
            d.precision[start + k] -= d_log_stop * (1 - stop[i]);  // fused.py divides this by the precision
            d_by_pool[i] = -d_log_stop * stop[i] * in.precision[start + k];
        });
        multiply(d_by_pool, P, pooling_t.data(), F, d_by_filter);
        for_run(F, [=](int, int f, int i) {
            by_filter[i] = in.energy_gain[f] * response[i] * response[i];
            d.energy_gain[f] += d_by_filter[i] * response[i] * response[i];
            d_response[i] += 2 * d_by_filter[i] * in.energy_gain[f] * response[i];
        });
        of_pooling.add(by_filter, d_by_pool);
        cells.gather(in.image, start, windows);
        of_analysis.add(windows, d_response);
        multiply(d_response, F, analysis_t.data(), cells.window, windows);
        cells.scatter(windows, start, d.image);
    }
    of_pooling.add_to(d.pooling);
    of_analysis.add_to(d.analysis);
}
