/* The loops as a Python module: arguments are checked here, and nowhere else. */
#include "views.h"

#include "loops.h"
#include "x86.h"

static int check_modulus(long q) { return (q > 128 && q < 256) || fail("the modulus must lie between 128 and 256"); }

static PyObject *combine(PyObject *self, PyObject *args) {
    PyObject *objects[3];
    View weights = {0}, data = {0}, out = {0};
    int q, done;
    if (PyArg_ParseTuple(args, "OOOi", objects, objects + 1, objects + 2, &q) && check_modulus(q) &&
        view_matrix(objects[0], &weights, "B", 0) && view_matrix(objects[1], &data, "B", 0) &&
        view_matrix(objects[2], &out, "B", PyBUF_WRITABLE)) {
        const Matrix w = weights.matrix, d = data.matrix, o = out.matrix;
        if (!d.rows || w.columns != d.rows || o.rows != w.rows || o.columns != d.columns)
            fail("the shapes do not match");
        else {
            Py_BEGIN_ALLOW_THREADS
            done = combine_rows(w, d, o, q);
            Py_END_ALLOW_THREADS
            if (!done) PyErr_NoMemory();
        }
    }
    PyBuffer_Release(&weights.buffer);
    PyBuffer_Release(&data.buffer);
    PyBuffer_Release(&out.buffer);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *residues(PyObject *self, PyObject *args) {
    PyObject *source, *targets;
    Py_buffer exponents, moduli;
    View block = {0}, views[MAX_MODULI] = {0};
    Matrix outs[MAX_MODULI];
    int bits;
    if (!PyArg_ParseTuple(args, "Oy*iy*O!", &source, &exponents, &bits, &moduli, &PyList_Type, &targets)) return NULL;
    int ok = view_matrix(source, &block, "dflq", 0);
    if (ok && (moduli.len > MAX_MODULI || moduli.len != PyList_Size(targets) || exponents.len != 4 * block.matrix.rows ||
               bits < 0 || bits >= LIMB_BITS * MAX_LIMBS || (block.matrix.format != 'f' && block.buffer.itemsize != 8)))
        ok = fail("the arguments do not match");
    for (Py_ssize_t m = 0; ok && m < moduli.len; m++) {
        ok = check_modulus(((uint8_t *)moduli.buf)[m]) &&
             view_matrix(PyList_GetItem(targets, m), views + m, "B", PyBUF_WRITABLE) && same_shape(views + m, &block);
        outs[m] = views[m].matrix;
    }
    if (ok) {
        /* Integer limbs end one carry short of their range, hence the spare bit. */
        int limbs = MIN((bits + 1) / LIMB_BITS + 1, MAX_LIMBS);
        Py_BEGIN_ALLOW_THREADS
        reduce_rows(block.matrix, exponents.buf, limbs, outs, moduli.buf, (int)moduli.len);
        Py_END_ALLOW_THREADS
    }
    for (int m = 0; m < MAX_MODULI; m++) PyBuffer_Release(&views[m].buffer);
    PyBuffer_Release(&block.buffer);
    PyBuffer_Release(&exponents);
    PyBuffer_Release(&moduli);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyObject *project(PyObject *self, PyObject *args) {
    Py_buffer packed, secret;
    uint8_t out[PROJECTIONS * PROJECTIONS];
    int16_t *wide = NULL;
    int q;
    if (!PyArg_ParseTuple(args, "y*y*i", &packed, &secret, &q)) return NULL;
    ptrdiff_t rows = secret.len / PROJECTIONS;
    if (check_modulus(q) && ((rows && secret.len == rows * PROJECTIONS && packed.len == rows * (rows + 1) / 2) ||
                             fail("the shapes do not match"))) {
        if (!(wide = malloc(secret.len * sizeof *wide)))
            PyErr_NoMemory();
        else {
            Py_BEGIN_ALLOW_THREADS
            for (ptrdiff_t at = 0; at < secret.len; at++) wide[at] = ((const uint8_t *)secret.buf)[at];
            project_rows(packed.buf, wide, rows, q, out);
            Py_END_ALLOW_THREADS
        }
    }
    free(wide);
    PyBuffer_Release(&packed);
    PyBuffer_Release(&secret);
    return PyErr_Occurred() ? NULL : PyBytes_FromStringAndSize((const char *)out, sizeof out);
}

static PyObject *accept_bytes(PyObject *self, PyObject *args) {
    Py_buffer in, out;
    ptrdiff_t kept = 0;
    int q;
    if (!PyArg_ParseTuple(args, "y*iw*", &in, &q, &out)) return NULL;
    int ok = check_modulus(q);
    if (ok) {
        Py_BEGIN_ALLOW_THREADS
        kept = keep_below(in.buf, in.len, q, out.buf, out.len);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&in);
    PyBuffer_Release(&out);
    return ok ? PyLong_FromSsize_t(kept) : NULL;
}

static PyMethodDef methods[] = {
    {"combine", combine, METH_VARARGS, NULL},
    {"residues", residues, METH_VARARGS, NULL},
    {"project", project, METH_VARARGS, NULL},
    {"accept", accept_bytes, METH_VARARGS, NULL},
    {0},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_bytes", NULL, 0, methods};

PyMODINIT_FUNC PyInit__bytes(void) {
    if (!has_avx2()) return PyErr_Format(PyExc_ImportError, "this processor lacks AVX2");
    prepare_compactions();
    return PyModule_Create(&module);
}
