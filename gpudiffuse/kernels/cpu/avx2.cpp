#define GD_BYTES 32
#include "module.h"
GD_MODULE(_avx2)
