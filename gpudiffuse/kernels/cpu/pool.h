// A thread pool that survives fork and serves one caller at a time; other callers work alone.
#pragma once
#if !defined(_WIN32)
#include <pthread.h>
#endif

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <thread>

#include "launch.h"
#include "simd.h"

namespace gd {

// Launches follow each other within microseconds, which is less than it takes to wake a thread.
// So a worker keeps looking for this long before it sleeps.
constexpr std::chrono::microseconds LINGER{200};

class Pool {
    std::atomic<bool> is_taken{false};  // by the one caller that the pool serves
    std::mutex mutex;
    std::condition_variable wake;
    std::atomic<unsigned long long> generation{0};  // counts the jobs
    std::atomic<int> working{0};
    const std::function<void()>* job = nullptr;
    int workers = 0;
    int seats = 0;  // how many more workers may join this job

    void linger(unsigned long long seen) {
        const auto until = std::chrono::steady_clock::now() + LINGER;
        while (generation == seen && std::chrono::steady_clock::now() < until) std::this_thread::yield();
    }

    void serve() {
        for (unsigned long long seen = 0;;) {
            linger(seen);
            std::unique_lock<std::mutex> lock(mutex);
            wake.wait(lock, [&] { return generation != seen; });
            seen = generation;
            if (seats == 0) continue;
            --seats;
            ++working;
            lock.unlock();
            (*job)();
            --working;
        }
    }

  public:
    // Never freed: a forked child must not touch its parent's locks, and exit must not join workers.
    static Pool& shared() {
        static Pool* pool = new Pool;
#if !defined(_WIN32)
        [[maybe_unused]] static const int registered = pthread_atfork(nullptr, nullptr, [] { pool = new Pool; });
#endif
        return *pool;
    }

    // Runs `task` here and on up to `helpers` other threads. The task must not throw.
    void run(int helpers, const std::function<void()>& task) {
        if (is_taken.exchange(true)) return task();
        try {
            for (; workers < helpers; ++workers) std::thread([this] { serve(); }).detach();
        } catch (const std::exception&) {
            // Go on with the threads that the system allows.
        }
        {
            std::lock_guard<std::mutex> lock(mutex);
            job = &task;
            seats = helpers;
            ++generation;
        }
        wake.notify_all();
        task();
        {
            std::lock_guard<std::mutex> lock(mutex);
            seats = 0;
        }
        while (working) std::this_thread::yield();
        is_taken = false;
    }
};

// This thread's scratch memory, aligned for SIMD, dirty, and valid until the next call.
template <class T> T* scratch(size_t count) {
    static thread_local std::unique_ptr<Vector<T>[]> memory;
    static thread_local size_t held = 0;
    const size_t wanted = count / LANES<T> + 1;
    const size_t worth_keeping = (20 << 20) / GD_BYTES;
    if (wanted > held || (held > worth_keeping && wanted < held / 4)) {
        held = 0;
        memory.reset();
        memory.reset(new Vector<T>[wanted]);
        held = wanted;
    }
    return reinterpret_cast<T*>(memory.get());
}

constexpr std::chrono::milliseconds BETWEEN_PULSES{100};

// Calls body(item) for each item. Items never depend on the thread count, so results do not.
inline void parallel_for(long long items, Launch launch, const std::function<void(long long)>& body) {
    using Clock = std::chrono::steady_clock;
    constexpr long long CHUNKS_PER_THREAD = 32;  // enough to even out their speeds
    const int threads = launch.threads > items ? int(items) : launch.threads;
    const long long chunk = 1 + items / (CHUNKS_PER_THREAD * threads + 1);
    const std::thread::id caller = std::this_thread::get_id();
    Clock::time_point next_pulse = Clock::now() + BETWEEN_PULSES;
    std::atomic<long long> next{0};
    std::atomic<bool> out_of_memory{false}, interrupted{false};
    const std::function<void()> task = [&] {
        const bool is_caller = std::this_thread::get_id() == caller;
        try {
            for (long long first; (first = next.fetch_add(chunk)) < items;) {
                for (long long item = first; item < first + chunk && item < items && !interrupted; ++item) {
                    if (is_caller && Clock::now() > next_pulse) {
                        if (!(*launch.pulse)(double(item) / double(items))) interrupted = true;
                        next_pulse = Clock::now() + BETWEEN_PULSES;
                    }
                    FlushSubnormals flush;
                    body(item);
                }
            }
        } catch (const std::bad_alloc&) {
            out_of_memory = true;
        }
    };
    if (threads > 1) Pool::shared().run(threads - 1, task);
    else task();
    if (interrupted) throw Interrupted{};
    if (out_of_memory) throw std::bad_alloc();
}

}  // namespace gd
