// Small matrices applied to runs of pixels: the arithmetic of the learned method.
#pragma once
#include "simd.h"

namespace gd {

constexpr int SPAN = GD_BYTES == 64 ? 4 : 2;  // vectors held per output; sized to the register file
template <class T> constexpr int GRANULE = SPAN * LANES<T>;

// finish(o, x, sum over i of weights[i][o] * source[offsets[i] + x]), for x in steps of one vector.
// `length` is a multiple of GRANULE and `outputs` of Block.
template <int Block, class T, class Finish> GD_INLINE void multiply(const T* weights, const T* source,
                                                                    const int* offsets, int inputs, int outputs,
                                                                    int length, Finish finish) {
    for (int x = 0; x < length; x += GRANULE<T>) {
        for (int first = 0; first < outputs; first += Block) {
            Vector<T> sums[Block][SPAN] = {};
            const T* w = weights + first;
            for (int i = 0; i < inputs; ++i, w += outputs) {
                Vector<T> in[SPAN];
                GD_UNROLL
                for (int v = 0; v < SPAN; ++v) in[v] = load(source + x + offsets[i] + v * LANES<T>);
                GD_UNROLL
                for (int o = 0; o < Block; ++o) {
                    GD_UNROLL
                    for (int v = 0; v < SPAN; ++v) sums[o][v] += w[o] * in[v];
                }
            }
            GD_UNROLL
            for (int o = 0; o < Block; ++o) {
                GD_UNROLL
                for (int v = 0; v < SPAN; ++v) finish(first + o, x + v * LANES<T>, sums[o][v]);
            }
        }
    }
}

}  // namespace gd
