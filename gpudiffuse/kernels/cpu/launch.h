// What the Python extension and the kernels know of each other.
#pragma once
#include <cstddef>
#include <functional>
#include <string>

namespace gd {

// Is told now and then what share of a long launch is done. It returns false to stop the launch.
using Pulse = std::function<bool(double)>;

struct Launch {
    double* statistic;  // null if nobody wants the totals
    int threads;
    const Pulse* pulse;
};

// Is thrown when the pulse has stopped a launch.
struct Interrupted {};

struct Bytes {
    const char* data;
    std::size_t size;
};

// Runs the kernel of this name. Each precision is compiled apart, so that the two can be compiled at once.
void run_in_float(const std::string& name, Bytes grid, Bytes arguments, Launch launch);
void run_in_double(const std::string& name, Bytes grid, Bytes arguments, Launch launch);

}  // namespace gd
