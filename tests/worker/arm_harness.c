/* The C code without Python, against plain arithmetic, for a processor that is only emulated. It prints each kernel that
 * it has run, and exits 1 at the first wrong byte. */
#include <math.h>
#include <stdio.h>

#include "kernel.h"
#include "loops.h"

#define EXPECT(condition) if (!(condition)) { printf("line %d\n", __LINE__); exit(1); }
#define EACH(i, count) for (ptrdiff_t i = 0; i < (count); i++)
#define AT(matrix, i, j) row_of(&(matrix), i)[j]

static const int PRIMES[] = {2, 17, 131, 251};

/* The first rows hold the extreme residues. */
static Matrix random_matrix(ptrdiff_t rows, ptrdiff_t columns, int q) {
    Matrix matrix = {malloc(rows * (columns + 3)), rows, columns, columns + 3, 'B'};
    EACH(i, rows) EACH(j, columns) AT(matrix, i, j) = (uint8_t)(i == 0 ? q - 1 : i == 1 ? q / 2 : rand() % q);
    return matrix;
}

static int dot(Matrix a, ptrdiff_t i, Matrix b, ptrdiff_t j, int q) {
    int64_t sum = 0;
    EACH(k, a.columns) sum += AT(a, i, k) * AT(b, j, k);
    return (int)(sum % q);
}

static void test_kernel(const Kernel *kernel, int rows, int columns, int q) {
    Matrix a = random_matrix(rows, columns, q), b = random_matrix(rows + 7, columns, q), sums = random_matrix(rows, rows + 7, q);
    EACH(i, rows) memset(row_of(&sums, i), 1, rows + 7);
    EXPECT(add_product(kernel, a, b, sums, FULL, q, 0, b.rows));
    EACH(i, rows) EACH(j, b.rows) EXPECT(AT(sums, i, j) == (dot(a, i, b, j, q) + 1) % q);
    uint8_t *packed = calloc(rows * (rows + 1) / 2, 1);
    EXPECT(add_product(kernel, a, a, (Matrix){packed, rows, rows, rows, 'B'}, PACKED, q, 0, rows));
    EACH(i, rows) for (int j = i; j < rows; j++) EXPECT(*packed++ == dot(a, i, a, j, q));
}

static void test_matrices(int q) {
    Matrix a = random_matrix(77, 77, q), b = random_matrix(77, 77, q), out = random_matrix(77, 77, q);
    const int weights[][2] = {{1, 1}, {1, q - 1}, {q - 1, q / 2}, {q / 3, 0}};
    EACH(w, 4) {
        mix_matrices(out, weights[w][0], a, weights[w][1], b, q);
        EACH(i, 77) EACH(j, 77) EXPECT(AT(out, i, j) == (weights[w][0] * AT(a, i, j) + weights[w][1] * AT(b, i, j)) % q);
    }
    static float tables[77 * 4], looked_up[77][77];
    EACH(k, 77 * 4) tables[k] = (float)k;
    look_up_codes(a, tables, (Matrix){(uint8_t *)looked_up, 77, 77, sizeof *looked_up, 'f'});
    EACH(i, 77) EACH(j, 77) EXPECT(looked_up[i][j] == 4 * j + (AT(a, j, i / 4) >> 2 * (i % 4) & 3));
    uint8_t packed[50 * 51 / 2] = {0}, *entry = packed;
    add_to_triangle(packed, 50, a, 0, 3, q);
    EACH(i, 50) for (int j = i; j < 50; j++) EXPECT(*entry++ == (j < 3 ? 0 : AT(a, i, j - 3)));
    transpose_matrix(out, a, 0);
    EACH(i, 77) EACH(j, 77) EXPECT(AT(out, i, j) == AT(a, j, i));
}

static void test_combine_project_and_accept(int q) {
    Matrix weights = random_matrix(5, 300, q), data = random_matrix(300, 70, q), out = random_matrix(5, 70, q);
    EXPECT(combine_rows(weights, data, out, q, 0));
    EACH(i, 5) EACH(j, 70) {
        int sum = 0;
        EACH(k, 300) sum += AT(weights, i, k) * AT(data, k, j);
        EXPECT(AT(out, i, j) == sum % q);
    }
    Matrix triangle = random_matrix(3, 70 * 71 / 2, q), secret = random_matrix(7, 70, q), dots = random_matrix(7, 70, q);
    const uint8_t *row = row_of(&triangle, 2);
    EXPECT(project_rows(row, secret, dots, q));
    for (int i = 0; i < 70; row += 70 - i, i++) EACH(a, 7) {
        int sum = 0;
        for (int j = i + 1; j < 70; j++) sum += row[j - i] * AT(secret, a, j);
        EXPECT(AT(dots, a, i) == sum % q);
    }
    const uint8_t radices[7] = {q, q, q, q, q, q, q};
    int64_t words[70];
    join_digits(secret, radices, -5, words);
    EACH(j, 70) {
        int64_t word = 0;
        EACH(k, 7) word = word * q + AT(secret, 6 - k, j);
        EXPECT(words[j] == word - 5);
    }
    uint8_t bytes[256], kept[256];
    EACH(k, 256) bytes[k] = (uint8_t)(255 - k);
    EXPECT(keep_below(bytes, 256, q, kept, 256) == q);
    EACH(k, q) EXPECT(kept[k] == q - 1 - k);
}

static void test_residues(int q, int bits) {
    enum { COUNT = 100 };
    float singles[COUNT];
    double doubles[COUNT];
    int64_t integers[COUNT];
    const int32_t exponent = bits;
    const uint8_t prime = (uint8_t)q;
    EACH(k, COUNT) {
        singles[k] = (float)(doubles[k] = k < 2 ? 1 - 2.0 * k : 2 * drand48() - 1);
        integers[k] = k < 2 ? INT64_MIN + (k ? INT64_MAX : 0) : (int64_t)ldexp(doubles[k], 63);
    }
    const Matrix blocks[] = {{(uint8_t *)singles, 1, COUNT, 0, 'f'}, {(uint8_t *)doubles, 1, COUNT, 0, 'd'}, {(uint8_t *)integers, 1, COUNT, 0, 'l'}};
    Matrix out = random_matrix(1, COUNT, q);
    EACH(kind, 3) {
        reduce_rows((Numbers){blocks[kind], &exponent, bits}, &out, &prime, 1);
        EACH(k, COUNT) {
            int rest = kind == 2 ? integers[k] % q : (int)fmod(rint(ldexp(kind ? doubles[k] : singles[k], bits)), q);
            EXPECT(AT(out, 0, k) == (rest + q) % q);
        }
    }
}

int main(void) {
    prepare_compactions();
    for (const Kernel *const *kernel = KERNELS; *kernel; kernel++) {
        if (!(*kernel)->supported()) continue;
        EACH(p, 4) test_kernel(*kernel, 1, 1, PRIMES[p]), test_kernel(*kernel, 37, 2100, PRIMES[p]), test_kernel(*kernel, 270, 45, PRIMES[p]);
        printf("%s\n", (*kernel)->name);
    }
    EACH(p, 4) test_matrices(PRIMES[p]);
    for (int p = 2; p < 4; p++) {
        test_combine_project_and_accept(PRIMES[p]);
        EACH(bits, MAX_BITS + 1) test_residues(PRIMES[p], (int)bits);
    }
    printf("loops\n");
    return 0;
}
