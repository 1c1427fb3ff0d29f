/* The kernels as a Python module: arguments are checked here, and nowhere else. */
#include "views.h"

#include "kernel.h"

static int check_modulus(long q) { return (q > 16 && q < 256) || fail("the modulus must lie between 16 and 256"); }

static const Kernel *kernel_named(const char *name) {
    for (const Kernel *const *kernel = KERNELS; *kernel; kernel++)
        if (!strcmp(name, (*kernel)->name) && (*kernel)->supported()) return *kernel;
    fail("this processor has no such kernel");
    return NULL;
}

static PyObject *update(PyObject *self, PyObject *args) {
    PyObject *first, *second;
    View left = {0}, right = {0};
    Py_buffer sums;
    const char *name;
    Py_ssize_t start, stop;
    int q, done;
    if (!PyArg_ParseTuple(args, "sOOw*inn", &name, &first, &second, &sums, &q, &start, &stop)) return NULL;
    const int triangle = second == Py_None;
    const Kernel *kernel = kernel_named(name);
    if (kernel && check_modulus(q) && view_matrix(first, &left, "B", 0) &&
        view_matrix(triangle ? first : second, &right, "B", 0)) {
        const Matrix a = left.matrix, b = right.matrix;
        const Py_ssize_t entries = triangle ? a.rows * (a.rows + 1) / 2 : a.rows * b.rows;
        if (a.columns != b.columns || sums.len != entries || start < 0 || stop > b.rows)
            fail("the shapes do not match");
        else {
            Py_BEGIN_ALLOW_THREADS
            done = add_product(kernel, a, b, sums.buf, triangle, q, start, stop);
            Py_END_ALLOW_THREADS
            if (!done) PyErr_NoMemory();
        }
    }
    PyBuffer_Release(&left.buffer);
    PyBuffer_Release(&right.buffer);
    PyBuffer_Release(&sums);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *kernels(PyObject *self, PyObject *unused) {
    PyObject *names = PyList_New(0);
    for (const Kernel *const *kernel = KERNELS; names && *kernel; kernel++) {
        if (!(*kernel)->supported()) continue;
        PyObject *name = PyUnicode_FromString((*kernel)->name);
        if (!name || PyList_Append(names, name) < 0) Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"update", update, METH_VARARGS, NULL},
    {"kernels", kernels, METH_NOARGS, NULL},
    {0},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_rank_k", NULL, 0, methods};

PyMODINIT_FUNC PyInit__rank_k(void) { return PyModule_Create(&module); }
