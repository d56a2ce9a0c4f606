#define GD_BYTES 64
#include "module.h"
GD_MODULE(_avx512)
