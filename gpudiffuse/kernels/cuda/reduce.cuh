// Deterministic reductions: each block writes one partial result, and one block per image sums them.
#pragma once
#include "site.cuh"

namespace gd {

constexpr int THREADS = 256;

// A block is summed in two stages: by this many threads, and then by one.
constexpr int SUMMING_THREADS = 16;

// Every thread of a block calls this, and thread 0 gets the result.
template <class T> GD_INLINE Totals<T> block_totals(Totals<T> mine) {
    __shared__ T sums[THREADS], peaks[THREADS];
    const int thread = threadIdx.x;
    const int threads = blockDim.x;
    sums[thread] = mine.sum;
    peaks[thread] = mine.peak;
    __syncthreads();
    if (thread < SUMMING_THREADS) {
        for (int i = thread + SUMMING_THREADS; i < threads; i += SUMMING_THREADS)
            mine = {mine.sum + sums[i], larger(mine.peak, peaks[i])};
        sums[thread] = mine.sum;
        peaks[thread] = mine.peak;
    }
    __syncthreads();
    if (thread == 0)
        for (int i = 1; i < SUMMING_THREADS; ++i) mine = {mine.sum + sums[i], larger(mine.peak, peaks[i])};
    return mine;
}

template <class T> GD_INLINE void write_partial(double* partials, Totals<T> mine) {
    if (!partials) return;
    mine = block_totals(mine);
    if (threadIdx.x == 0) {
        partials[2 * Index(blockIdx.x)] = mine.sum;
        partials[2 * Index(blockIdx.x) + 1] = mine.peak;
    }
}

// What the launcher adds to a kernel's own arguments.
template <class T> struct Launch {
    double* partials;  // null if nobody wants the totals
    double* statistic;
    T* factors;  // scratch for lines longer than one segment, or for the features of squares
    int blocks;  // per image
    int parts;   // threads that share a line, bands in a strip, or which part of a stage is run
};

// Stands in for a kernel whose arguments differ from image to image.
template <class Kernel> struct Each {
    const Kernel* __restrict__ of_image;
};

template <class Kernel> GD_INLINE const Kernel& for_image(const Kernel& kernel, int) { return kernel; }
template <class Kernel> GD_INLINE const Kernel& for_image(const Each<Kernel>& each, int image) {
    return each.of_image[image];
}

template <class Given> struct KernelOf {
    using Type = Given;
};
template <class Kernel> struct KernelOf<Each<Kernel>> {
    using Type = Kernel;
};

template <class T> __global__ void __launch_bounds__(THREADS) finish(const Grid<T> grid, const Launch<T> launch) {
    const int image = blockIdx.x;
    const double* partials = launch.partials + 2 * Index(image) * launch.blocks;
    Totals<double> totals{};
    if (!grid.skips(image))
        for (int i = threadIdx.x; i < launch.blocks; i += THREADS)
            totals = {totals.sum + partials[2 * Index(i)], larger(totals.peak, partials[2 * Index(i) + 1])};
    totals = block_totals(totals);
    if (threadIdx.x == 0) {
        launch.statistic[image] = totals.sum / grid.count[image];
        launch.statistic[grid.batch + image] = totals.peak;
    }
}

}  // namespace gd
