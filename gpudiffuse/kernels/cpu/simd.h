// SIMD vectors of GD_BYTES bytes and their elementary functions, on GCC's and Clang's vector types.
#pragma once
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>
#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define GD_INLINE inline __attribute__((always_inline))
#define GD_LAMBDA __attribute__((always_inline))
#define GD_UNROLL _Pragma("GCC unroll 32")

namespace gd {

template <class T> struct Simd;
template <> struct Simd<float> {
    typedef float Vector __attribute__((vector_size(GD_BYTES)));
    typedef int32_t Bits __attribute__((vector_size(GD_BYTES)));
    using Integer = int32_t;
    static constexpr int mantissa = 23, bias = 127, log_terms = 4, exp_terms = 7;
};
template <> struct Simd<double> {
    typedef double Vector __attribute__((vector_size(GD_BYTES)));
    typedef int64_t Bits __attribute__((vector_size(GD_BYTES)));
    using Integer = int64_t;
    static constexpr int mantissa = 52, bias = 1023, log_terms = 10, exp_terms = 13;
};

template <class T> using Vector = typename Simd<T>::Vector;
template <class V> using Element = std::decay_t<decltype(std::declval<V>()[0])>;
template <class T> constexpr int LANES = GD_BYTES / sizeof(T);
using Floats = Vector<float>;
using Doubles = Vector<double>;

template <class T> GD_INLINE Vector<T> load(const T* from) {
    typedef T Unaligned __attribute__((vector_size(GD_BYTES), aligned(sizeof(T))));
    return *reinterpret_cast<const Unaligned*>(from);
}

// A typed store: through memcpy it could alias the kernel's arguments, which would then be reloaded.
template <class T> GD_INLINE void store(T* to, Vector<T> v) {
    typedef T Unaligned __attribute__((vector_size(GD_BYTES), aligned(sizeof(T))));
    *reinterpret_cast<Unaligned*>(to) = v;
}

template <class T> GD_INLINE Vector<T> lane_numbers() {
    static constexpr T numbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load(numbers);
}

// Loads and stores of the lanes [begin, end) alone; no other address is touched.
template <class T> struct Lanes {
    using V = Vector<T>;
#if GD_BYTES == 64
    unsigned mask;

    GD_INLINE Lanes(int begin, int end) : mask((1u << end) - (1u << begin)) {}
    GD_INLINE V load(const T* from, V others) const {
        if constexpr (sizeof(T) == 4) return _mm512_mask_loadu_ps(others, mask, from);
        else return _mm512_mask_loadu_pd(others, mask, from);
    }
    GD_INLINE void store(T* to, V v) const {
        if constexpr (sizeof(T) == 4) _mm512_mask_storeu_ps(to, mask, v);
        else _mm512_mask_storeu_pd(to, mask, v);
    }
#elif GD_BYTES == 32
    typename Simd<T>::Bits mask;

    GD_INLINE Lanes(int begin, int end) : mask((lane_numbers<T>() >= T(begin)) & (lane_numbers<T>() < T(end))) {}
    GD_INLINE V load(const T* from, V others) const {
        if constexpr (sizeof(T) == 4) return _mm256_blendv_ps(others, _mm256_maskload_ps(from, (__m256i)mask), (V)mask);
        else return _mm256_blendv_pd(others, _mm256_maskload_pd(from, (__m256i)mask), (V)mask);
    }
    GD_INLINE void store(T* to, V v) const {
        if constexpr (sizeof(T) == 4) _mm256_maskstore_ps(to, (__m256i)mask, v);
        else _mm256_maskstore_pd(to, (__m256i)mask, v);
    }
#else
    int begin, end;

    GD_INLINE Lanes(int begin, int end) : begin(begin), end(end) {}
    GD_INLINE V load(const T* from, V others) const { return gather(from, begin, end, others); }
    GD_INLINE void store(T* to, V v) const {
        for (int lane = begin; lane < end; ++lane) to[lane] = v[lane];
    }
    __attribute__((noinline, pure)) static V gather(const T* from, int begin, int end, V others) {
        if (end - begin == LANES<T>) return gd::load(from);
        for (int lane = begin; lane < end; ++lane) others[lane] = from[lane];
        return others;
    }
#endif
};

GD_INLINE float root(float x) { return std::sqrt(x); }
GD_INLINE double root(double x) { return std::sqrt(x); }

template <class V> GD_INLINE V root(V x) {
    GD_UNROLL
    for (int lane = 0; lane < LANES<Element<V>>; ++lane) x[lane] = std::sqrt(x[lane]);
    return x;
}

template <class V> GD_INLINE V reciprocal(V x) { return Element<V>(1) / x; }

#if GD_BYTES == 64
GD_INLINE Floats root(Floats x) { return _mm512_maskz_sqrt_ps(0xffff, x); }
GD_INLINE Doubles root(Doubles x) { return _mm512_maskz_sqrt_pd(0xff, x); }

// One Newton step from the 14-bit estimate reaches rounding level at a third of a division's cost.
GD_INLINE Floats reciprocal(Floats x) {
    x = _mm512_maskz_min_ps(0xffff, 1e37f - Floats{}, x);  // the step would turn 1 / inf into NaN
    const Floats estimate = _mm512_maskz_rcp14_ps(0xffff, x);
    return estimate + estimate * (1.0f - x * estimate);
}
#elif GD_BYTES == 32
GD_INLINE Floats root(Floats x) { return _mm256_sqrt_ps(x); }
GD_INLINE Doubles root(Doubles x) { return _mm256_sqrt_pd(x); }
#endif

template <class V> GD_INLINE V magnitude(V x) {
    using Bits = typename Simd<Element<V>>::Bits;
    return (V)((Bits)x & ~(Bits)(-V{}));
}

// Splits x into 2^e m with m near 1, then sums the series of atanh((m - 1) / (m + 1)).
template <class V> GD_INLINE V log_two(V x) {
    using T = Element<V>;
    using Format = Simd<T>;
    using Bits = typename Format::Bits;
    const Bits exponent = ((Bits)x - (Bits)(T(0.7071067811865476) - V{})) >> Format::mantissa;
    const V m = (V)((Bits)x - exponent * (typename Format::Integer(1) << Format::mantissa));
    const V t = (m - T(1)) * reciprocal(m + T(1));
    V sum = T(2.8853900817779268 / (2 * Format::log_terms - 1)) - V{};
    GD_UNROLL
    for (int n = Format::log_terms - 2; n >= 0; --n) sum = sum * (t * t) + T(2.8853900817779268 / (2 * n + 1));
    return sum * t + __builtin_convertvector(exponent, V);
}

constexpr double exp_two_coefficient(int n) {
    double value = 1;
    for (int k = 1; k <= n; ++k) value *= 0.6931471805599453 / k;
    return value;
}

template <class V> GD_INLINE V exp_two(V x) {
    using T = Element<V>;
    using Format = Simd<T>;
    using Bits = typename Format::Bits;
    const V limit = T(Format::bias - 2) - V{};
    x = -limit > x ? -limit : x;
    x = limit < x ? limit : x;
    // Adding 1.5 * 2^mantissa rounds to a whole number and leaves it in the low bits.
    const V shifter = T(3LL << (Format::mantissa - 1)) - V{};
    const V shifted = x + shifter;
    const V fraction = x - (shifted - shifter);
    // Even and odd terms are summed apart, which halves the chain of dependent instructions.
    V even = T(exp_two_coefficient(Format::exp_terms - 1)) - V{}, odd = T(exp_two_coefficient(Format::exp_terms)) - V{};
    GD_UNROLL
    for (int n = Format::exp_terms - 3; n >= 0; n -= 2) {
        even = even * (fraction * fraction) + T(exp_two_coefficient(n));
        odd = odd * (fraction * fraction) + T(exp_two_coefficient(n + 1));
    }
    return (even + odd * fraction) * (V)(((Bits)shifted - (Bits)shifter + Format::bias) << Format::mantissa);
}

// The lanes with these numbers, counted through a and then b.
template <int... Lane, class V> GD_INLINE V shuffle(V a, V b) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Lane...);
#else
    return __builtin_shuffle(a, b, typename Simd<Element<V>>::Bits{Lane...});
#endif
}

template <class V, size_t... Lane> GD_INLINE V pair_sums(V a, V b, std::index_sequence<Lane...>) {
    return shuffle<2 * Lane...>(a, b) + shuffle<2 * Lane + 1 ...>(a, b);
}

template <class V, size_t... Lane> GD_INLINE void interleave(V& a, V& b, std::index_sequence<Lane...>) {
    constexpr int n = sizeof...(Lane);
    const V low = shuffle<Lane / 2 + Lane % 2 * n...>(a, b);
    b = shuffle<(n + Lane) / 2 + Lane % 2 * n...>(a, b);
    a = low;
}

// Exchanges the off-diagonal blocks of width Width between two rows.
template <int Width, class V, size_t... Lane> GD_INLINE void swap_blocks(V& a, V& b, std::index_sequence<Lane...>) {
    constexpr int n = sizeof...(Lane);
    const V low = shuffle<(Lane & Width ? n + Lane - Width : Lane)...>(a, b);
    b = shuffle<(Lane & Width ? n + Lane : Lane + Width)...>(a, b);
    a = low;
}

template <class T, int Width = LANES<T> / 2> GD_INLINE void transpose(Vector<T>* rows) {
    GD_UNROLL
    for (int row = 0; row < LANES<T>; ++row)
        if (!(row & Width)) swap_blocks<Width>(rows[row], rows[row + Width], std::make_index_sequence<LANES<T>>{});
    if constexpr (Width > 1) transpose<T, Width / 2>(rows);
}

// Flushes subnormal results to zero, as CUDA does: implicit solves decay into that range on flat
// regions, where x86 would slow down a hundredfold.
class FlushSubnormals {
#if defined(__SSE2__)
    const unsigned saved = _mm_getcsr();

  public:
    FlushSubnormals() { _mm_setcsr(saved | 0x8000); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#else
  public:
    FlushSubnormals() {}
#endif
};

}  // namespace gd
