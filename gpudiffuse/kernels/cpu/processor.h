// Says which of our builds this processor and its operating system can run.
#pragma once
#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace gd {

#if defined(__x86_64__)
// __builtin_cpu_supports would need a runtime library that clang-cl does not link.
struct Registers {
    unsigned a, b, c, d;
};

static Registers identify(unsigned leaf) {
    Registers found{};
    __cpuid_count(leaf, 0, found.a, found.b, found.c, found.d);
    return found;
}

// A bit for each set of registers that the operating system saves.
static unsigned saved_registers() {
    unsigned low, high;
    __asm__("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
}

static bool has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

// The bits are those of Intel's Software Developer's Manual, volume 1, chapters 14 and 15.
static const char* widest_build() {
    constexpr unsigned FMA = 1u << 12, XGETBV = 1u << 27, AVX = 1u << 28;
    constexpr unsigned AVX2 = 1u << 5, AVX512F = 1u << 16, AVX512DQ = 1u << 17, AVX512VL = 1u << 31;
    constexpr unsigned AVX_REGISTERS = 0x06, AVX512_REGISTERS = 0xe6;
    if (identify(0).a < 7 || !has_all(identify(1).c, FMA | XGETBV | AVX)) return "baseline";
    const unsigned features = identify(7).b;
    if (!has_all(features, AVX2) || !has_all(saved_registers(), AVX_REGISTERS)) return "baseline";
    if (!has_all(features, AVX512F | AVX512DQ | AVX512VL) || !has_all(saved_registers(), AVX512_REGISTERS))
        return "avx2";
    return "avx512";
}
#else
static const char* widest_build() { return "baseline"; }
#endif

}  // namespace gd
