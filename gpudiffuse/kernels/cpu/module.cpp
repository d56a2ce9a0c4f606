// The Python extension. It is built once per instruction set, each time as a module of its own, so
// the linker can never put wide instructions into code that a plainer processor runs.
// setup.py defines GD_MODULE, its name, GD_BYTES, the width of a vector, and GD_SPARE, which simd.h explains.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <stdexcept>

#include "launch.h"
#include "processor.h"

namespace gd {

// Lets Python handle Ctrl-C, and calls `on_progress` unless that is None. False if either raised.
static bool keeps_going(PyObject* on_progress, double share) {
    if (PyErr_CheckSignals()) return false;
    if (on_progress == Py_None) return true;
    PyObject* const result = PyObject_CallFunction(on_progress, "d", share);
    Py_XDECREF(result);
    return result != nullptr;
}

static PyObject* launch(PyObject*, PyObject* arguments) {
    const char *name, *grid, *kernel;
    int is_double, threads;
    Py_ssize_t grid_size, kernel_size;
    unsigned long long statistic;
    PyObject* on_progress;
    if (!PyArg_ParseTuple(arguments, "spy#y#KiO", &name, &is_double, &grid, &grid_size, &kernel, &kernel_size,
                          &statistic, &threads, &on_progress))
        return nullptr;
    PyThreadState* released = nullptr;
    const Pulse pulse = [&](double share) {
        PyEval_RestoreThread(released);
        const bool goes_on = keeps_going(on_progress, share);
        released = PyEval_SaveThread();
        return goes_on;
    };
    PyObject* error = nullptr;
    std::string message;
    released = PyEval_SaveThread();
    try {
        const auto run = is_double ? run_in_double : run_in_float;
        run(name, {grid, std::size_t(grid_size)}, {kernel, std::size_t(kernel_size)},
            {reinterpret_cast<double*>(statistic), threads, &pulse});
    } catch (const Interrupted&) {
        // Python already holds the exception.
    } catch (const std::bad_alloc&) {
        error = PyExc_MemoryError;
        message = "no memory is left for a kernel's scratch space";
    } catch (const std::exception& problem) {
        error = PyExc_RuntimeError;
        message = std::string(problem.what()) + "; the extension is out of date, so reinstall gpudiffuse";
    }
    PyEval_RestoreThread(released);
    if (PyErr_Occurred()) return nullptr;
    if (error) return PyErr_Format(error, "%s", message.c_str());
    // Newer headers define Py_RETURN_NONE without a reference, which Python 3.11 needs.
    return Py_NewRef(Py_None);
}

static PyObject* widest(PyObject*, PyObject*) { return PyUnicode_FromString(widest_build()); }

static PyObject* vector_bytes(PyObject*, PyObject*) { return PyLong_FromLong(GD_BYTES); }

static PyObject* is_spare(PyObject*, PyObject*) { return PyBool_FromLong(GD_SPARE); }

static PyMethodDef methods[] = {{"launch", launch, METH_VARARGS, nullptr},
                                {"widest", widest, METH_NOARGS, nullptr},
                                {"vector_bytes", vector_bytes, METH_NOARGS, nullptr},
                                {"is_spare", is_spare, METH_NOARGS, nullptr},
                                {}};

}  // namespace gd

#define GD_DEFINE_MODULE(name)                                                               \
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, #name, nullptr, 0, gd::methods}; \
    PyMODINIT_FUNC PyInit_##name() { return PyModuleDef_Init(&definition); }
#define GD_EXPAND_AND_DEFINE(name) GD_DEFINE_MODULE(name)
GD_EXPAND_AND_DEFINE(GD_MODULE)
