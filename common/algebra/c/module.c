/* The loops as a Python module: arguments are checked here, and nowhere else. */
#include "views.h"

#include "loops.h"

static int check_modulus(long q) {
    return (q > 128 && q < 256 && q % 2) || fail("the modulus must be odd, and lie between 128 and 256");
}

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
            done = combine_rows(w, d, o, q, 0);
            Py_END_ALLOW_THREADS
            if (!done) PyErr_NoMemory();
        }
    }
    PyBuffer_Release(&weights.buffer);
    PyBuffer_Release(&data.buffer);
    PyBuffer_Release(&out.buffer);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static int check_numbers(PyObject *source, View *block, PyObject *powers, Py_buffer *exponents, int bits,
                         const Py_buffer *moduli) {
    if (!view_matrix(source, block, "dflq", 0) || !view_words(powers, exponents, "il")) return 0;
    if (moduli->len > MAX_MODULI || exponents->len != 4 * block->matrix.rows || bits < 0 || bits > MAX_BITS ||
        (block->matrix.format != 'f' && block->buffer.itemsize != 8))
        return fail("the arguments do not match");
    for (Py_ssize_t m = 0; m < moduli->len; m++)
        if (!check_modulus(((uint8_t *)moduli->buf)[m])) return 0;
    return 1;
}

static PyObject *residues(PyObject *self, PyObject *args) {
    PyObject *source, *powers, *targets;
    Py_buffer exponents = {0}, moduli;
    View block = {0}, views[MAX_MODULI] = {0};
    Matrix outs[MAX_MODULI];
    int bits;
    if (!PyArg_ParseTuple(args, "OOiy*O!", &source, &powers, &bits, &moduli, &PyList_Type, &targets)) return NULL;
    int ok = check_numbers(source, &block, powers, &exponents, bits, &moduli) &&
             (moduli.len == PyList_Size(targets) || fail("the arguments do not match"));
    for (Py_ssize_t m = 0; ok && m < moduli.len; m++) {
        ok = view_matrix(PyList_GetItem(targets, m), views + m, "B", PyBUF_WRITABLE) && same_shape(views + m, &block);
        outs[m] = views[m].matrix;
    }
    if (ok) {
        Py_BEGIN_ALLOW_THREADS
        reduce_rows((Numbers){block.matrix, exponents.buf, bits}, outs, moduli.buf, (int)moduli.len);
        Py_END_ALLOW_THREADS
    }
    for (int m = 0; m < MAX_MODULI; m++) PyBuffer_Release(&views[m].buffer);
    PyBuffer_Release(&block.buffer);
    PyBuffer_Release(&exponents);
    PyBuffer_Release(&moduli);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyObject *encode(PyObject *self, PyObject *args) {
    PyObject *source, *powers;
    Py_buffer exponents = {0}, moduli, generators, noise, secrets, shares, projected;
    View block = {0};
    Slab s;
    int bits, done;
    if (!PyArg_ParseTuple(args, "(OOi)y*(iiiin)y*y*y*w*w*", &source, &powers, &bits, &moduli, &s.workers, &s.partitions,
                          &s.collusion, &s.projections, &s.width, &generators, &noise, &secrets, &shares, &projected))
        return NULL;
    if (check_numbers(source, &block, powers, &exponents, bits, &moduli)) {
        const Py_ssize_t rows = block.matrix.rows, fields = moduli.len;
        if (!rows || !fields || s.workers < 1 || s.partitions < 1 || s.collusion < 0 || s.width < 1 ||
            block.matrix.columns > s.partitions * s.width || noise.len != fields * s.collusion * rows * s.width ||
            generators.len != fields * s.workers * (s.partitions + s.collusion) ||
            secrets.len != fields * s.projections * rows || shares.len != s.workers * fields * rows * s.width ||
            projected.len != fields * s.workers * s.projections * s.width)
            fail("the shapes do not match");
        else {
            s.numbers = (Numbers){block.matrix, exponents.buf, bits};
            s.fields = (int)fields, s.primes = moduli.buf, s.generators = generators.buf, s.noise = noise.buf;
            s.secrets = secrets.buf, s.shares = shares.buf, s.projected = projected.buf;
            Py_BEGIN_ALLOW_THREADS
            done = encode_slab(&s);
            Py_END_ALLOW_THREADS
            if (!done) PyErr_NoMemory();
        }
    }
    Py_buffer *held[] = {&block.buffer, &exponents, &moduli, &generators, &noise, &secrets, &shares, &projected};
    for (size_t at = 0; at < sizeof held / sizeof *held; at++) PyBuffer_Release(held[at]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *project(PyObject *self, PyObject *args) {
    PyObject *vectors, *target;
    Py_buffer packed;
    View secret = {0}, out = {0};
    int q, done;
    if (!PyArg_ParseTuple(args, "y*OOi", &packed, &vectors, &target, &q)) return NULL;
    if (check_modulus(q) && view_matrix(vectors, &secret, "B", 0) && view_matrix(target, &out, "B", PyBUF_WRITABLE) &&
        same_shape(&secret, &out)) {
        const Py_ssize_t rows = secret.matrix.columns;
        if (!rows || secret.matrix.rows > MAX_PROJECTIONS || packed.len != rows * (rows + 1) / 2)
            fail("the shapes do not match");
        else {
            Py_BEGIN_ALLOW_THREADS
            done = project_rows(packed.buf, secret.matrix, out.matrix, q);
            Py_END_ALLOW_THREADS
            if (!done) PyErr_NoMemory();
        }
    }
    PyBuffer_Release(&packed);
    PyBuffer_Release(&secret.buffer);
    PyBuffer_Release(&out.buffer);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *join(PyObject *self, PyObject *args) {
    PyObject *source;
    Py_buffer radices, out;
    View digits = {0};
    long long offset;
    if (!PyArg_ParseTuple(args, "Oy*Lw*", &source, &radices, &offset, &out)) return NULL;
    if (view_matrix(source, &digits, "B", 0) && check_aligned(out.buf, 0, 8)) {
        if (radices.len != digits.matrix.rows || out.len != 8 * digits.matrix.columns)
            fail("the shapes do not match");
        else {
            Py_BEGIN_ALLOW_THREADS
            join_digits(digits.matrix, radices.buf, offset, out.buf);
            Py_END_ALLOW_THREADS
        }
    }
    PyBuffer_Release(&digits.buffer);
    PyBuffer_Release(&radices);
    PyBuffer_Release(&out);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *look_up(PyObject *self, PyObject *args) {
    PyObject *source, *values, *target;
    Py_buffer tables = {0};
    View codes = {0}, out = {0};
    if (!PyArg_ParseTuple(args, "OOO", &source, &values, &target)) return NULL;
    if (view_matrix(source, &codes, "B", 0) && view_matrix(target, &out, "f", PyBUF_WRITABLE) &&
        view_words(values, &tables, "f")) {
        const Matrix c = codes.matrix, o = out.matrix;
        if (c.rows != o.columns || c.columns != (o.rows + 3) / 4 || tables.len != 16 * c.rows)
            fail("the shapes do not match");
        else {
            Py_BEGIN_ALLOW_THREADS
            look_up_codes(c, tables.buf, o);
            Py_END_ALLOW_THREADS
        }
    }
    PyBuffer_Release(&tables);
    PyBuffer_Release(&codes.buffer);
    PyBuffer_Release(&out.buffer);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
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

static PyObject *use_vnni(PyObject *self, PyObject *args) {
    int wanted;
    return PyArg_ParseTuple(args, "p", &wanted) ? PyBool_FromLong(use_wide_vectors(wanted)) : NULL;
}

static PyMethodDef methods[] = {
    {"combine", combine, METH_VARARGS, NULL},
    {"residues", residues, METH_VARARGS, NULL},
    {"encode", encode, METH_VARARGS, NULL},
    {"project", project, METH_VARARGS, NULL},
    {"join", join, METH_VARARGS, NULL},
    {"look_up", look_up, METH_VARARGS, NULL},
    {"accept", accept_bytes, METH_VARARGS, NULL},
    {"use_vnni", use_vnni, METH_VARARGS, NULL},
    {0},
};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_bytes", NULL, 0, methods};

PyMODINIT_FUNC PyInit__bytes(void) {
#ifdef __x86_64__
    if (!has_avx2()) return PyErr_Format(PyExc_ImportError, "this processor lacks AVX2");
#endif
    use_wide_vectors(1);
    prepare_compactions();
    return PyModule_Create(&module);
}
