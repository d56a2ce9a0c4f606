// SIMD vectors of GD_BYTES bytes and their elementary functions, on GCC's and Clang's vector types.
#pragma once
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>
#if GD_BYTES > 16
#include <immintrin.h>
#elif defined(__SSE2__)
#include <xmmintrin.h>
#endif

// A spare build is only there in case the install is moved to a plainer processor. It gives up some speed,
// above all that of forced inlining, to be compiled in a fraction of the time.
#if GD_SPARE
#define GD_INLINE inline
#define GD_LAMBDA
#else
#define GD_INLINE inline __attribute__((always_inline))
#define GD_LAMBDA __attribute__((always_inline))
#endif
#define GD_UNROLL _Pragma("GCC unroll 32")
#define GD_ROLLED _Pragma("GCC unroll 1")

namespace gd {

template <class T> struct Simd;
template <> struct Simd<float> {
    typedef float Vector __attribute__((vector_size(GD_BYTES)));
    typedef int32_t Bits __attribute__((vector_size(GD_BYTES)));
    using Integer = int32_t;
    static constexpr int mantissa = 23;
    static constexpr int bias = 127;
};
template <> struct Simd<double> {
    typedef double Vector __attribute__((vector_size(GD_BYTES)));
    typedef int64_t Bits __attribute__((vector_size(GD_BYTES)));
    using Integer = int64_t;
    static constexpr int mantissa = 52;
    static constexpr int bias = 1023;
};

template <class T> using Vector = typename Simd<T>::Vector;
template <class V> using Element = std::decay_t<decltype(std::declval<V>()[0])>;
template <class T> constexpr int LANES = GD_BYTES / sizeof(T);
constexpr int CACHE_LINE = 64;  // bytes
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
GD_INLINE float natural_log(float x) { return std::log(x); }
GD_INLINE double natural_log(double x) { return std::log(x); }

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

// Clears the sign bits.
template <class V> GD_INLINE V magnitude(V x) {
    using Bits = typename Simd<Element<V>>::Bits;
    return (V)((Bits)x & ~(Bits)(-V{}));
}

// Estrin's scheme, whose chain of dependent instructions is far shorter than Horner's.
template <class V, class T, size_t N> GD_INLINE V polynomial(V x, const T (&coefficients)[N]) {
    V terms[(N + 1) / 2];
    GD_UNROLL
    for (size_t i = 0; i < N; i += 2)
        terms[i / 2] = i + 1 < N ? coefficients[i] + coefficients[i + 1] * x : coefficients[i] - V{};
    if constexpr (N <= 2) return terms[0];
    else return polynomial(x * x, terms);
}

// log2(m) for m from 0.707 to 1.414: a fit within 6e-8, and the series of atanh((m - 1) / (m + 1)).
GD_INLINE Floats log_two_near_one(Floats m) {
    constexpr float fit[] = {1.44269482f,  -0.721357575f, 0.480932319f, -0.360064663f,
                             0.286885118f, -0.250497347f, 0.23571554f,  -0.143023825f};
    return (m - 1.0f) * polynomial(m - 1.0f, fit);
}
GD_INLINE Doubles log_two_near_one(Doubles m) {
    constexpr double series[] = {1, 1. / 3, 1. / 5, 1. / 7, 1. / 9, 1. / 11, 1. / 13, 1. / 15, 1. / 17, 1. / 19};
    const Doubles t = (m - 1.0) / (m + 1.0);
    return 2.8853900817779268 * t * polynomial(t * t, series);
}

// Splits x into a power of two and a factor near 1.
template <class V> GD_INLINE V log_two(V x) {
    using T = Element<V>;
    using Format = Simd<T>;
    using Bits = typename Format::Bits;
    const Bits exponent = ((Bits)x - (Bits)(T(0.7071067811865476) - V{})) >> Format::mantissa;
    const V m = (V)((Bits)x - exponent * (typename Format::Integer(1) << Format::mantissa));
    return log_two_near_one(m) + __builtin_convertvector(exponent, V);
}

// 2^x for |x| up to 1/2: a fit within 1e-7, and the Taylor series.
GD_INLINE Floats exp_two_near_zero(Floats x) {
    constexpr float fit[] = {1, 0.693146856f, 0.24022238f, 0.0555089295f, 0.00967169794f, 0.00132186725f};
    return polynomial(x, fit);
}
GD_INLINE Doubles exp_two_near_zero(Doubles x) {
    constexpr double series[] = {
        1,         1,          1. / 2,      1. / 6,       1. / 24,       1. / 120,       1. / 720,
        1. / 5040, 1. / 40320, 1. / 362880, 1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800};
    return polynomial(0.6931471805599453 * x, series);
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
    const V scale = (V)(((Bits)shifted - (Bits)shifter + Format::bias) << Format::mantissa);
    return exp_two_near_zero(x - (shifted - shifter)) * scale;
}

#if GD_BYTES == 64
GD_INLINE Floats exp_two(Floats x) {
    const Floats whole = _mm512_maskz_roundscale_ps(0xffff, x, 0);
    return _mm512_maskz_scalef_ps(0xffff, exp_two_near_zero(_mm512_maskz_reduce_ps(0xffff, x, 0)), whole);
}
#endif

// The lanes with these numbers, counted through a and then b.
template <int... Lane, class V> GD_INLINE V shuffle(V a, V b) {
#if defined(__clang__)
    return __builtin_shufflevector(a, b, Lane...);
#else
    return __builtin_shuffle(a, b, typename Simd<Element<V>>::Bits{Lane...});
#endif
}

// The sums of neighbouring lanes, through a and then b.
template <class V, size_t... Lane> GD_INLINE V pair_sums(V a, V b, std::index_sequence<Lane...>) {
    return shuffle<2 * Lane...>(a, b) + shuffle<2 * Lane + 1 ...>(a, b);
}

// Takes lanes from a and b in turn; a gets the first half of them, and b the second.
template <class V, size_t... Lane> GD_INLINE void interleave(V& a, V& b, std::index_sequence<Lane...>) {
    constexpr int n = sizeof...(Lane);
    const V low = shuffle<Lane / 2 + Lane % 2 * n...>(a, b);
    b = shuffle<(n + Lane) / 2 + Lane % 2 * n...>(a, b);
    a = low;
}

// Undoes `interleave`: a gets the even lanes of both, and b the odd ones.
template <class V, size_t... Lane> GD_INLINE void deinterleave(V& a, V& b, std::index_sequence<Lane...>) {
    const V even = shuffle<2 * Lane...>(a, b);
    b = shuffle<2 * Lane + 1 ...>(a, b);
    a = even;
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
    FlushSubnormals() { _mm_setcsr(saved | _MM_FLUSH_ZERO_ON); }
    ~FlushSubnormals() { _mm_setcsr(saved); }
#else
  public:
    FlushSubnormals() {}
#endif
};

}  // namespace gd
