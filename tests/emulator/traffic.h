// Logs which words of some arrays the kernels read and write.
// With -fsanitize=kernel-address, the compiler calls these functions before each access, and links no runtime.
#include <cstdint>

#define UNWATCHED __attribute__((no_sanitize("kernel-address")))

namespace traffic {

struct Watched {
    std::uintptr_t start, end;
    unsigned char* marks;  // one for each word of four bytes
};
enum Mark { READ = 1, WRITTEN = 2 };

static const Watched* watched;
static int count;

UNWATCHED static void mark(std::uintptr_t address, std::uintptr_t bytes, Mark kind) {
    for (int i = 0; i < count; ++i) {
        if (address < watched[i].start || address >= watched[i].end) continue;
        for (std::uintptr_t at = address; at < address + bytes; at += 4)
            watched[i].marks[(at - watched[i].start) / 4] |= kind;
    }
}

}  // namespace traffic

#define ON_ACCESS_OF(BYTES)                                                                                            \
    UNWATCHED void __asan_load##BYTES##_noabort(void* at) { traffic::mark(std::uintptr_t(at), BYTES, traffic::READ); } \
    UNWATCHED void __asan_store##BYTES##_noabort(void* at) {                                                           \
        traffic::mark(std::uintptr_t(at), BYTES, traffic::WRITTEN);                                                    \
    }

extern "C" {
ON_ACCESS_OF(1)
ON_ACCESS_OF(2)
ON_ACCESS_OF(4)
ON_ACCESS_OF(8)
ON_ACCESS_OF(16)
UNWATCHED void __asan_loadN_noabort(void* at, long bytes) { traffic::mark(std::uintptr_t(at), bytes, traffic::READ); }
UNWATCHED void __asan_storeN_noabort(void* at, long bytes) {
    traffic::mark(std::uintptr_t(at), bytes, traffic::WRITTEN);
}
UNWATCHED void __asan_handle_no_return() {}
UNWATCHED void __asan_before_dynamic_init(const void*) {}
UNWATCHED void __asan_after_dynamic_init() {}

UNWATCHED void watch(const traffic::Watched* arrays, int count) {
    traffic::watched = arrays;
    traffic::count = count;
}
}
