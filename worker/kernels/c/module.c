/* The kernels as a Python module: arguments are checked here, and nowhere else. */
#include "views.h"

#include "kernel.h"

static int check_modulus(long q) { return (q > 1 && q < 256) || fail("the modulus must lie between 1 and 256"); }

static const Kernel *kernel_named(const char *name) {
    for (const Kernel *const *kernel = KERNELS; *kernel; kernel++)
        if (!strcmp(name, (*kernel)->name) && (*kernel)->supported()) return *kernel;
    fail("this processor has no such kernel");
    return NULL;
}

/* A matrix for the sums, or a vector for their packed triangle. */
static int view_sums(PyObject *object, View *view, Form *form, Matrix a, Matrix b) {
    if (view_matrix(object, view, "B", PyBUF_WRITABLE))
        return (view->matrix.rows == a.rows && view->matrix.columns == b.rows) || fail("the shapes do not match");
    const Py_buffer *buffer = &view->buffer;
    if (!buffer->obj || buffer->ndim != 1 || letter_of(buffer) != 'B' || *form != UPPER) return 0;
    PyErr_Clear();
    *form = PACKED;
    view->matrix = (Matrix){buffer->buf, a.rows, a.rows, a.rows, 'B'};
    return (buffer->strides[0] == 1 && buffer->len == a.rows * (a.rows + 1) / 2) || fail("the shapes do not match");
}

static PyObject *update(PyObject *self, PyObject *args) {
    PyObject *first, *second, *target;
    View left = {0}, right = {0}, sums = {0};
    const char *name;
    Py_ssize_t start, stop;
    int q, done;
    if (!PyArg_ParseTuple(args, "sOOOinn", &name, &first, &second, &target, &q, &start, &stop)) return NULL;
    Form form = second == Py_None ? UPPER : FULL;
    const Kernel *kernel = kernel_named(name);
    if (kernel && check_modulus(q) && view_matrix(first, &left, "B", 0) &&
        view_matrix(form == FULL ? second : first, &right, "B", 0) &&
        view_sums(target, &sums, &form, left.matrix, right.matrix)) {
        if (left.matrix.columns != right.matrix.columns || start < 0 || stop > right.matrix.rows)
            fail("the shapes do not match");
        else {
            Py_BEGIN_ALLOW_THREADS
            done = add_product(kernel, left.matrix, right.matrix, sums.matrix, form, q, start, stop);
            Py_END_ALLOW_THREADS
            if (!done) PyErr_NoMemory();
        }
    }
    PyBuffer_Release(&left.buffer);
    PyBuffer_Release(&right.buffer);
    PyBuffer_Release(&sums.buffer);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *mix(PyObject *self, PyObject *args) {
    PyObject *objects[3];
    View out = {0}, a = {0}, b = {0};
    int x, y, q;
    if (PyArg_ParseTuple(args, "OiOiOi", objects, &x, objects + 1, &y, objects + 2, &q) && check_modulus(q) &&
        view_matrix(objects[0], &out, "B", PyBUF_WRITABLE) && view_matrix(objects[1], &a, "B", 0) &&
        view_matrix(objects[2], &b, "B", 0) && same_shape(&out, &a) && same_shape(&out, &b)) {
        Py_BEGIN_ALLOW_THREADS
        mix_matrices(out.matrix, (x % q + q) % q, a.matrix, (y % q + q) % q, b.matrix, q);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&out.buffer);
    PyBuffer_Release(&a.buffer);
    PyBuffer_Release(&b.buffer);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *add_tile(PyObject *self, PyObject *args) {
    PyObject *source;
    Py_buffer packed;
    View tile = {0};
    Py_ssize_t rows, top, left;
    int q;
    if (!PyArg_ParseTuple(args, "w*nOnni", &packed, &rows, &source, &top, &left, &q)) return NULL;
    const int inside = top >= 0 && top < rows && left >= 0 && left < rows;
    const int fits = inside && rows <= INT32_MAX && packed.len == rows * (rows + 1) / 2;
    if (check_modulus(q) && (fits || fail("the shapes do not match")) && view_matrix(source, &tile, "B", 0)) {
        Py_BEGIN_ALLOW_THREADS
        add_to_triangle(packed.buf, rows, tile.matrix, top, left, q);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&packed);
    PyBuffer_Release(&tile.buffer);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *transpose(PyObject *self, PyObject *args) {
    PyObject *target, *source;
    View out = {0}, a = {0};
    if (PyArg_ParseTuple(args, "OO", &target, &source) && view_matrix(target, &out, "B", PyBUF_WRITABLE) &&
        view_matrix(source, &a, "B", 0) && same_shape(&out, &a) &&
        (a.matrix.rows == a.matrix.columns || fail("the shapes do not match"))) {
        Py_BEGIN_ALLOW_THREADS
        transpose_matrix(out.matrix, a.matrix, out.matrix.data == a.matrix.data);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&out.buffer);
    PyBuffer_Release(&a.buffer);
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
    {"mix", mix, METH_VARARGS, NULL},
    {"add_tile", add_tile, METH_VARARGS, NULL},
    {"transpose", transpose, METH_VARARGS, NULL},
    {"kernels", kernels, METH_NOARGS, NULL},
    {0},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_rank_k", NULL, 0, methods};

PyMODINIT_FUNC PyInit__rank_k(void) { return PyModule_Create(&module); }
