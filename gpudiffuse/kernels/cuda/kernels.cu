// The translation unit given to NVRTC. The launcher names the instantiation that it needs.
#include "lines.cuh"
#include "pixels.cuh"
#include "squares.cuh"
#include "tiles.cuh"

#include "../catalogue.h"
