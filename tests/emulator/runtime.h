// Runs CUDA kernels on the host: one fibre per thread, one block at a time, barriers as yields.
#include <link.h>
#include <sys/mman.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <numeric>
#include <random>
#include <tuple>
#include <vector>

#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#ifdef __SANITIZE_ADDRESS__
#define __shared__ static
#else
#define __shared__ static thread_local  // the library's only thread-local data, so it can be found and dirtied
#endif
#define __syncthreads() emulator::yield(__LINE__)

static struct { unsigned x; } threadIdx, blockIdx, blockDim;

extern "C" void switch_fibre(void** save, void* resume);
asm(R"(.text
.hidden switch_fibre
switch_fibre:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret)");

namespace emulator {

enum Status { OK, WRONG_ARGUMENTS, DIVERGENT_BARRIER };
enum Order { FORWARD, REVERSE, RANDOM };
constexpr int FINISHED = -1, STACK = (1 << 16) + 320, MOST_THREADS = 1024;

struct Request {
    unsigned first_block, last_block, threads, order, count;
    const char* arguments[3];
    size_t sizes[3];
};

static void *scheduler, *fibres[MOST_THREADS];
static int reached[MOST_THREADS];
static void (*body)();

static void yield(int barrier) {
    reached[threadIdx.x] = barrier;
    switch_fibre(&fibres[threadIdx.x], scheduler);
}

static void begin() {
    body();
    yield(FINISHED);
}

static void dirty_shared_memory() {
    dl_iterate_phdr([](dl_phdr_info* library, size_t, void*) {
        if (!library->dlpi_tls_data || !strstr(library->dlpi_name, "emulated-kernels")) return 0;
        for (int i = 0; i < library->dlpi_phnum; ++i)
            if (library->dlpi_phdr[i].p_type == PT_TLS) memset(library->dlpi_tls_data, 0xff, library->dlpi_phdr[i].p_memsz);
        return 1;
    }, nullptr);
}

static Status run_blocks(const Request& request) {
    static char* stacks = (char*)mmap(nullptr, size_t(STACK) * MOST_THREADS, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    static std::minstd_rand random;
    std::vector<unsigned> threads(blockDim.x = request.threads);
    std::iota(threads.begin(), threads.end(), 0);
    if (request.order == REVERSE) std::reverse(threads.begin(), threads.end());
    for (unsigned i = request.first_block; i < request.last_block; ++i) {
        blockIdx.x = request.order == FORWARD ? i : request.first_block + request.last_block - 1 - i;
        dirty_shared_memory();
        for (unsigned thread : threads) {
            void** top = (void**)(stacks + size_t(STACK) * (thread + 1));
            top[-2] = (void*)begin;
            fibres[thread] = top - 8;
        }
        do {
            if (request.order == RANDOM) std::shuffle(threads.begin(), threads.end(), random);
            for (unsigned thread : threads) switch_fibre(&scheduler, fibres[threadIdx.x = thread]);
            if (std::count(reached, reached + request.threads, reached[0]) != request.threads) return DIVERGENT_BARRIER;
        } while (reached[0] != FINISHED);
    }
    return OK;
}

template <class... Arguments> Status launch(void (*kernel)(Arguments...), const Request& request) {
    static std::tuple<Arguments...> values;
    static void (*chosen)(Arguments...);
    const size_t sizes[] = {sizeof(Arguments)...};
    if (request.count != sizeof...(Arguments) || !std::equal(sizes, sizes + request.count, request.sizes)) return WRONG_ARGUMENTS;
    int i = 0;
    std::apply([&](auto&... value) { (memcpy((void*)&value, request.arguments[i++], sizeof value), ...); }, values);
    chosen = kernel;
    body = [] { std::apply(chosen, values); };
    return run_blocks(request);
}

}  // namespace emulator
