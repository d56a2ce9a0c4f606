"""C++ and CUDA sources, and the CPU extensions built from them."""
