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

static inline int check_aligned(const void *data, Py_ssize_t stride, Py_ssize_t size) {
    return ((uintptr_t)data % size == 0 && stride % size == 0) || fail("expected aligned entries");
}

/* The letter for the entries' type, or 0 if they are no single numbers in this machine's byte order. */
static inline char letter_of(const Py_buffer *buffer) {
    const char *format = buffer->format;
    if (*format == '@' || *format == '=' || *format == (PY_LITTLE_ENDIAN ? '<' : '>')) format++;
    return strlen(format) == 1 ? *format : 0;
}

/* `view` starts zeroed, and the caller releases its buffer whether or not this succeeds. */
static inline int view_matrix(PyObject *object, View *view, const char *formats, int flags) {
    Py_buffer *buffer = &view->buffer;
    if (PyObject_GetBuffer(object, buffer, PyBUF_STRIDES | PyBUF_FORMAT | flags) < 0) return 0;
    const char letter = letter_of(buffer);
    if (buffer->ndim != 2 || !letter || !strchr(formats, letter)) return fail("expected a matrix of another type");
    if (buffer->shape[1] > 1 && buffer->strides[1] != buffer->itemsize) return fail("expected contiguous rows");
    if (buffer->len && !check_aligned(buffer->buf, buffer->shape[0] > 1 ? buffer->strides[0] : 0, buffer->itemsize))
        return 0;
    view->matrix = (Matrix){buffer->buf, buffer->shape[0], buffer->shape[1], buffer->strides[0], letter};
    return 1;
}

/* One block of four-byte numbers. `buffer` starts zeroed, and the caller releases it whether or not this succeeds. */
static inline int view_words(PyObject *object, Py_buffer *buffer, const char *formats) {
    if (PyObject_GetBuffer(object, buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) return 0;
    const char letter = letter_of(buffer);
    if (buffer->itemsize != 4 || !letter || !strchr(formats, letter)) return fail("expected an array of another type");
    return check_aligned(buffer->buf, 0, 4);
}

static inline int same_shape(const View *a, const View *b) {
    return (a->matrix.rows == b->matrix.rows && a->matrix.columns == b->matrix.columns) || fail("the shapes do not match");
}
