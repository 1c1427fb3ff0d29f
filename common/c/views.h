/* NumPy arrays as matrices. */
#pragma once

#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include "matrix.h"

typedef struct {
    Py_buffer buffer;
    Matrix matrix;
} View;

static inline int fail(const char *message) {
    PyErr_SetString(PyExc_ValueError, message);
    return 0;
}

/* `view` starts zeroed, and the caller releases its buffer whether or not this succeeds. */
static inline int view_matrix(PyObject *object, View *view, const char *formats, int flags) {
    Py_buffer *buffer = &view->buffer;
    if (PyObject_GetBuffer(object, buffer, PyBUF_STRIDES | PyBUF_FORMAT | flags) < 0) return 0;
    if (buffer->ndim != 2 || strlen(buffer->format) != 1 || !strchr(formats, buffer->format[0]))
        return fail("expected a matrix of another type");
    if (buffer->shape[1] > 1 && buffer->strides[1] != buffer->itemsize) return fail("expected contiguous rows");
    view->matrix = (Matrix){buffer->buf, buffer->shape[0], buffer->shape[1], buffer->strides[0], buffer->format[0]};
    return 1;
}

static inline int same_shape(const View *a, const View *b) {
    return (a->matrix.rows == b->matrix.rows && a->matrix.columns == b->matrix.columns) || fail("the shapes do not match");
}
