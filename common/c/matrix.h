/* What all C files share. Only each extension's module.c knows of Python. */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

/* A two-dimensional array whose rows are contiguous, and `stride` bytes apart. */
typedef struct {
    uint8_t *data;
    ptrdiff_t rows, columns, stride;
    /* The entries' type, as a letter of Python's struct module. */
    char format;
} Matrix;

static inline uint8_t *row_of(const Matrix *matrix, ptrdiff_t row) { return matrix->data + row * matrix->stride; }
