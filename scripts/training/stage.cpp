// One stage of the learned method and its gradient, fused so that features stay in cache. On a CPU
// this trains several times faster than the same stage in PyTorch operations.
#include <algorithm>
#include <vector>

#include "cpu/products.h"

using namespace gd;

namespace {

constexpr int RUN = 128, STRIDE = RUN + 16, MOST = 48;
using Features = float[MOST * STRIDE];

std::vector<int> table(int count, int (*offset)(int, int, int), int pitch = 0, int plane = 0) {
    std::vector<int> offsets(count);
    for (int i = 0; i < count; ++i) offsets[i] = offset(i, pitch, plane);
    return offsets;
}

std::vector<float> transposed(const float* matrix, int rows, int columns) {
    std::vector<float> out(rows * columns);
    for (int i = 0; i < rows * columns; ++i) out[i % columns * rows + i / columns] = matrix[i];
    return out;
}

// Accumulates sum over x of a[i][x] * b[j][x], lane by lane; b has a multiple of 4 rows.
struct Gradient {
    int rows, columns;
    std::vector<Floats> sums = std::vector<Floats>(rows * columns);

    template <int Block> void add(const float* a, const int* offsets, const float* b) {
        for (int i = 0; i < rows; i += Block)
            for (int j = 0; j < columns; j += 4) {
                Floats s[Block][4];
                GD_UNROLL
                for (int k = 0; k < Block * 4; ++k) s[k / 4][k % 4] = sums[(i + k / 4) * columns + j + k % 4];
                for (int x = 0; x < RUN; x += LANES<float>) {
                    GD_UNROLL
                    for (int k = 0; k < Block * 4; ++k)
                        s[k / 4][k % 4] += load(a + offsets[i + k / 4] + x) * load(b + (j + k % 4) * STRIDE + x);
                }
                GD_UNROLL
                for (int k = 0; k < Block * 4; ++k) sums[(i + k / 4) * columns + j + k % 4] = s[k / 4][k % 4];
            }
    }
    void drain(float* out) {
        for (size_t i = 0; i < sums.size(); ++i) {
            float sum = 0;
            for (int lane = 0; lane < LANES<float>; ++lane) sum += sums[i][lane];
            out[i] = sum;
            sums[i] = Floats{};
        }
    }
};

// Images are padded by 2 on every side and flattened; matrices are stored [input][output].
struct Stage {
    int inputs, outputs, filters, hidden, height, width;
    int pitch = width + 4, plane = (height + 4) * pitch, positions = height * pitch;
    std::vector<int> window = table(25 * inputs, [](int i, int pitch, int plane) { return i / 25 * plane + i / 5 % 5 * pitch + i % 5; }, pitch, plane);
    std::vector<int> rows = table(MOST, [](int i, int, int) { return i * STRIDE; });
    std::vector<float> present = std::vector<float>(positions + RUN);
    alignas(64) Features z, energy, r, m, flux;

    void mark_present() {
        for (int p = 0; p < positions; ++p) present[p] = p % pitch < width;
    }

    void respond(const float* u, int start, const float* k, const float* w, const float* v) {
        multiply<4>(k, u + start, window.data(), 25 * inputs, filters, RUN, [&](int o, int x, Floats s) GD_LAMBDA {
            s *= load(&present[start + x]);
            store(z + o * STRIDE + x, s);
            store(energy + o * STRIDE + x, s * s);
        });
        multiply<4>(w, energy, rows.data(), filters, hidden, RUN,
                    [&](int o, int x, Floats s) GD_LAMBDA { store(r + o * STRIDE + x, reciprocal(1.0f + s)); });
        multiply<4>(v, r, rows.data(), hidden, filters, RUN, [&](int o, int x, Floats s) GD_LAMBDA {
            store(m + o * STRIDE + x, s);
            store(flux + o * STRIDE + x, s * s * load(z + o * STRIDE + x));
        });
    }

    // Adds the transposed filters' response to the image; `bank` is [filter][tap].
    void scatter(const float* bank, const float* features, int channels, float* image) {
        multiply<5>(bank, features, rows.data(), filters, 25 * channels, RUN, [&](int o, int x, Floats s) GD_LAMBDA {
            store(taps + o * STRIDE + 16 + x, s);
        });
        for (int o = 0; o < 25 * channels; o += 5)
            for (int x = 0; x < STRIDE; x += LANES<float>) {
                Floats sum = load(image + window[o] + x);
                for (int dx = 0; dx < 5; ++dx) sum += shifted(o + dx, x, dx);
                store(image + window[o] + x, sum);
            }
    }
    GD_INLINE Floats shifted(int tap, int x, int dx) const { return load(taps + tap * STRIDE + 16 + x - dx); }
    alignas(64) float taps[151 * STRIDE] = {};  // each row's first 16 stay zero, and pad its neighbour too
};

}  // namespace

// Buffers named u, out, d_out and d_u have 256 spare floats at their end.
extern "C" void forward(const int* shape, const float* u, const float* k, const float* w, const float* v,
                        const float* q, float* out) {
    FlushSubnormals flush;
    Stage s{shape[1], shape[2], shape[3], shape[4], shape[5], shape[6]};
    s.mark_present();
    const auto q_t = transposed(q, 25 * s.outputs, s.filters);
    for (int n = 0, mix = s.filters * s.hidden; n < shape[0]; ++n)
        for (int start = 0; start < s.positions; start += RUN) {
            s.respond(u + n * s.inputs * s.plane, start, k, w + n * mix, v + n * mix);
            s.scatter(q_t.data(), s.flux, s.outputs, out + n * s.outputs * s.plane + start);
        }
}

extern "C" void backward(const int* shape, const float* u, const float* k, const float* w, const float* v,
                         const float* q, const float* d_out, float* d_u, float* d_k, float* d_w,
                         float* d_v, float* d_q) {
    FlushSubnormals flush;
    Stage s{shape[1], shape[2], shape[3], shape[4], shape[5], shape[6]};
    s.mark_present();
    const int f = s.filters, h = s.hidden, mix = f * h;
    const int* rows = s.rows.data();
    const auto k_t = transposed(k, 25 * s.inputs, f);
    Gradient g_k{25 * s.inputs, f}, g_q{25 * s.outputs, f}, g_w{f, h}, g_v{h, f};
    alignas(64) Features dz, dm, dr;
    for (int n = 0; n < shape[0]; ++n) {
        const float *image = u + n * s.inputs * s.plane, *back = d_out + n * s.outputs * s.plane;
        const auto w_t = transposed(w + n * mix, f, h), v_t = transposed(v + n * mix, h, f);
        for (int start = 0; start < s.positions; start += RUN) {
            s.respond(image, start, k, w + n * mix, v + n * mix);
            multiply<4>(q, back + start, s.window.data(), 25 * s.outputs, f, RUN, [&](int o, int x, Floats d) GD_LAMBDA {
                const int i = o * STRIDE + x;
                d *= load(&s.present[start + x]) * load(s.m + i);
                store(dz + i, d * load(s.m + i));
                store(dm + i, 2.0f * d * load(s.z + i));
            });
            multiply<4>(v_t.data(), dm, rows, f, h, RUN, [&](int o, int x, Floats d) GD_LAMBDA {
                const Floats r = load(s.r + o * STRIDE + x);
                store(dr + o * STRIDE + x, -d * r * r);
            });
            multiply<4>(w_t.data(), dr, rows, h, f, RUN, [&](int o, int x, Floats d) GD_LAMBDA {
                const int i = o * STRIDE + x;
                store(dz + i, load(dz + i) + 2.0f * d * load(s.z + i));
            });
            g_q.add<5>(back + start, s.window.data(), s.flux);
            g_v.add<4>(s.r, rows, dm);
            g_w.add<4>(s.energy, rows, dr);
            g_k.add<5>(image + start, s.window.data(), dz);
            s.scatter(k_t.data(), dz, s.inputs, d_u + n * s.inputs * s.plane + start);
        }
        g_w.drain(d_w + n * mix);
        g_v.drain(d_v + n * mix);
    }
    g_k.drain(d_k);
    g_q.drain(d_q);
}
