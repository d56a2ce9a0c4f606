#include "dispatch.h"

void gd::run_in_float(const std::string& name, Bytes grid, Bytes arguments, Launch launch) {
    dispatch<float>(name, grid, arguments, launch);
}
