#define GD_BYTES 16
#include "module.h"
GD_MODULE(_baseline)
