// The Python extension. It is built once per instruction set, each time as a module of its own, so
// the linker can never put wide instructions into code that a plainer processor runs.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <string>

#include "blocks.h"
#include "blur.h"
#include "lines.h"
#include "squares.h"
#include "tiles.h"
#include "../catalogue.h"

namespace gd {

template <class T, class Kernel> void run_points(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    run_pixels<3, false>(grid, kernel, launch);
}

template <class T, class Kernel> void run_neighbours(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    run_pixels<3, true>(grid, kernel, launch);
}

template <class T, class Kernel> void run_stencil(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    if (grid.ndim == 2) run_pixels<2, true>(grid, kernel, launch);
    else run_pixels<3, true>(grid, kernel, launch);
}

template <class T, class Kernel> void run_scalar(const Grid<T>& grid, const Kernel& kernel, Launch launch) {
    for_items(grid, Index(grid.channels) * grid.size[1], launch, [&](int image, Index item) {
        const Kernel own = kernel;  // a local copy, which no store can alias
        const Index plane = Index(image) * grid.channels + item / grid.size[1];
        const int row = int(item % grid.size[1]);
        for (int x = 0; x < grid.size[X]; ++x) own(grid, plane, row, x);
        return Totals<Vector<T>>{};
    });
}

struct Bytes {
    const char* data;
    Py_ssize_t size;

    template <class Struct> Struct as() const {
        Struct value;
        if (size != sizeof value) throw std::length_error("kernel arguments have the wrong size");
        std::memcpy(&value, data, sizeof value);
        return value;
    }
};

template <class T> void dispatch(const std::string& name, Bytes grid, Bytes arguments, Launch launch) {
#define GD_TRY(loop, Kernel) \
    if (name == #Kernel) return run_##loop(grid.as<Grid<T>>(), arguments.as<Kernel<T>>(), launch);
    GD_KERNELS(GD_TRY)
    throw std::invalid_argument("no kernel is named " + name);
}

static PyObject* launch(PyObject*, PyObject* arguments) {
    const char* name;
    int is_double, threads;
    Bytes grid, kernel;
    unsigned long long statistic;
    if (!PyArg_ParseTuple(arguments, "spy#y#Ki", &name, &is_double, &grid.data, &grid.size, &kernel.data, &kernel.size,
                          &statistic, &threads))
        return nullptr;
    PyObject* error = nullptr;
    std::string message;
    Py_BEGIN_ALLOW_THREADS
    try {
        (is_double ? dispatch<double> : dispatch<float>)(name, grid, kernel,
                                                         {reinterpret_cast<double*>(statistic), threads});
    } catch (const std::bad_alloc&) {
        error = PyExc_MemoryError;
        message = "no memory is left for a kernel's scratch space";
    } catch (const std::exception& problem) {
        error = PyExc_RuntimeError;
        message = std::string(problem.what()) + "; the extension is out of date, so reinstall gpudiffuse";
    }
    Py_END_ALLOW_THREADS
    if (error) return PyErr_Format(error, "%s", message.c_str());
    Py_RETURN_NONE;
}

// The widest of our builds that this processor and its operating system support.
static PyObject* widest(PyObject*, PyObject*) {
#if defined(__x86_64__)
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        return PyUnicode_FromString("avx512");
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return PyUnicode_FromString("avx2");
#endif
    return PyUnicode_FromString("baseline");
}

static PyMethodDef methods[] = {
    {"launch", launch, METH_VARARGS, nullptr}, {"widest", widest, METH_NOARGS, nullptr}, {}};

}  // namespace gd

#define GD_MODULE(name)                                                                      \
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, #name, nullptr, 0, gd::methods}; \
    PyMODINIT_FUNC PyInit_##name() { return PyModuleDef_Init(&definition); }
