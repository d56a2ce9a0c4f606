#include "dispatch.h"

void gd::run_in_double(const std::string& name, Bytes grid, Bytes arguments, Launch launch) {
    dispatch<double>(name, grid, arguments, launch);
}
