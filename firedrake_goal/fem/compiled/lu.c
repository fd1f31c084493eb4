/* Sparse LU with partial pivoting, after J. R. Gilbert and T. Peierls, SIAM J. Sci. Stat. Comput. 9 (1988) 862.
 *
 * Column k belongs to the unknown order[k], and rows are numbered as the unknowns are. The pattern of the
 * factors is kept for as long as the pivots come out the same, so it changes no bit of a result. */
#include <stdlib.h>

#define INLINE static inline __attribute__((always_inline))
#define IN(p, starts, k) for (long p = (starts)[k], end_ = (starts)[(k) + 1]; p < end_; p++)
/* Up to this many columns with the same rows in L are factorised together, one in each lane. */
#define PANEL 4
typedef double Lanes __attribute__((vector_size(8 * PANEL), may_alias));

/* `lower[k]` is where column k of L starts, with its pivot's row. `upper[k]` is the same for U, which has no
 * diagonal, and `above[k]` for the `earlier` columns that change a panel from there on. `widths[k]` counts the columns from k on
 * that have the same rows in L. `x` and `panel` are zero between uses. */
typedef struct {
  long size, capacity, has_pattern;
  int *order, *ranks, *starts, *rows;
  double *values, *row_scales;
  int *pivots, *positions, *widths, *marks, *list, *lower, *upper, *above, *l_rows, *u_rows, *earlier;
  double *l, *u, *inverses, *x, *panel;
} Matrix;

/* The pivot is the diagonal if that is the first share of the largest candidate, which keeps the factors sparse. Else
 * it is the first one with the second share, which no round-off between equal candidates can change. */
#define ON_DIAGONAL 3.7e-5
#define OFF_DIAGONAL 0.37

static __attribute__((noinline)) int choose_pivot(const Matrix *A, long k, const double *x, long stride) {
  double largest = 0;
  int best = -1;
#define SIZE(row) (fabs(x[(row) * stride]) * A->row_scales[row])
  IN(p, A->lower, k) largest = fmax(largest, SIZE(A->l_rows[p]));
  IN(p, A->lower, k) {
    int row = A->l_rows[p];
    if (row == A->order[k] && SIZE(row) > ON_DIAGONAL * largest) return row;
    if (SIZE(row) > OFF_DIAGONAL * largest && (best < 0 || A->ranks[row] < A->ranks[best])) best = row;
  }
  return best;
}

/* Define a function that applies column j of L to x, and up to `most` in all that have the same rows, which saves
 * passes through x. It returns how many that was. */
#define ELIMINATION(name, Kind) \
  INLINE long name##_columns(const Matrix *A, long j, const int width, Kind *restrict x) { \
    const double *columns[4]; \
    Kind t[4]; \
    EACH(a, width) { \
      t[a] = x[A->pivots[j + a]], columns[a] = A->l + A->lower[j + a] + 1; \
      for (long b = a + 1; b < width; b++) x[A->pivots[j + b]] -= *columns[a]++ * t[a]; \
    } \
    const int *rows = A->l_rows + A->lower[j + width - 1] + 1; \
    EACH(p, A->lower[j + width] - A->lower[j + width - 1] - 1) { \
      Kind value = x[rows[p]]; \
      EACH(a, width) value -= columns[a][p] * t[a]; \
      x[rows[p]] = value; \
    } \
    return width; \
  } \
  static __attribute__((noinline)) long name##_several(const Matrix *A, long j, long most, Kind *x) { \
    return A->widths[j] < 4 || most < 4 ? name##_columns(A, j, 2, x) : name##_columns(A, j, 4, x); \
  } \
  INLINE long name(const Matrix *A, long j, long most, Kind *x) { \
    return A->widths[j] < 2 || most < 2 ? name##_columns(A, j, 1, x) : name##_several(A, j, most, x); \
  }
ELIMINATION(eliminate, double)
ELIMINATION(eliminate_in_panel, Lanes)

static int ascending(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

/* Sort some rows by their `numbers`, of which `rows_of` is the inverse. */
static void sort_rows(int *rows, long count, const int *numbers, const int *rows_of) {
  EACH(i, count) rows[i] = numbers[rows[i]];
  qsort(rows, count, sizeof(int), ascending);
  EACH(i, count) rows[i] = rows_of[rows[i]];
}

#define REACH(row) if (!A->marks[row]) A->marks[row] = 1, A->list[count++] = row

/* List the rows of column k of U, and the candidates for its pivot. Return whether there was room. */
static int find_rows(Matrix *A, long k) {
  long count = 0, u = A->upper[k], l = A->lower[k];
  IN(p, A->starts, k) REACH(A->rows[p]);
  EACH(i, count) if (A->positions[A->list[i]] >= 0) IN(p, A->lower, A->positions[A->list[i]]) REACH(A->l_rows[p]);
  EACH(i, count) A->marks[A->list[i]] = 0;
  if (u + count > A->capacity || l + count > A->capacity) return 0;
  EACH(i, count) *(A->positions[A->list[i]] >= 0 ? A->u_rows + u++ : A->l_rows + l++) = A->list[i];
  sort_rows(A->u_rows + A->upper[k], u - A->upper[k], A->positions, A->pivots);
  sort_rows(A->l_rows + A->lower[k], l - A->lower[k], A->ranks, A->order);
  A->upper[k + 1] = u, A->lower[k + 1] = l;
  return 1;
}

INLINE long panel_width(const Matrix *A, long k) { return A->widths[k] < PANEL ? A->widths[k] : PANEL; }

static void find_panels(Matrix *A) {
  for (long k = A->size - 1; k >= 0; k--) {
    long count = A->lower[k + 1] - A->lower[k] - 1;
    const int *next = A->l_rows + A->lower[k + 1];
    int same = k + 1 < A->size && A->lower[k + 2] - A->lower[k + 1] == count && !memcmp(next - count, next, count * sizeof(int));
    A->widths[k] = same ? A->widths[k + 1] + 1 : 1;
  }
  for (long k = 0, width; k < A->size; k += width) {
    long count = 0;
    width = panel_width(A, k);
    EACH(c, width) IN(p, A->upper, k + c) if (A->positions[A->u_rows[p]] < k) REACH(A->u_rows[p]);
    EACH(i, count) A->marks[A->list[i]] = 0, A->earlier[A->above[k] + i] = A->positions[A->list[i]];
    qsort(A->earlier + A->above[k], count, sizeof(int), ascending);
    EACH(c, width) A->above[k + c + 1] = A->above[k] + count;
  }
}

/* Find the pivots and the pattern of the factors. Return whether the matrix is regular, and they had room. */
static int find_pattern(Matrix *A) {
  double *x = A->x;
  EACH(k, A->size) A->positions[A->order[k]] = -1;
  EACH(k, A->size) {
    if (!find_rows(A, k)) return 0;
    IN(p, A->starts, k) x[A->rows[p]] = A->values[p];
    IN(p, A->upper, k) eliminate_columns(A, A->positions[A->u_rows[p]], 1, x), x[A->u_rows[p]] = 0;
    int pivot = choose_pivot(A, k, x, 1), *rows = A->l_rows + A->lower[k], place = 0;
    if (pivot >= 0) {
      while (rows[place] != pivot) place++;
      memmove(rows + 1, rows, place * sizeof(int));
      A->pivots[k] = rows[0] = pivot, A->positions[pivot] = k;
      IN(p, A->lower, k) A->l[p] = x[A->l_rows[p]] / x[pivot];
    }
    IN(p, A->lower, k) x[A->l_rows[p]] = 0;
    if (pivot < 0) return 0;
  }
  find_panels(A);
  return 1;
}

/* Move column k out of x into the factors, and return whether its pivot is still the one to choose. */
INLINE int store_column(const Matrix *A, long k, double *restrict x, const long stride) {
  int pivot = A->pivots[k], holds = pivot == A->order[k] || pivot == choose_pivot(A, k, x, stride);
  double inverse = A->inverses[k] = 1 / x[pivot * stride], bound = SIZE(pivot) / ON_DIAGONAL;
  x[pivot * stride] = 0;
  IN(p, A->upper, k) A->u[p] = x[A->u_rows[p] * stride] * inverse, x[A->u_rows[p] * stride] = 0;
  for (long p = A->lower[k] + 1, end = A->lower[k + 1]; p < end; p++) {
    long row = A->l_rows[p];
    holds &= SIZE(row) < bound;
    A->l[p] = x[row * stride] * inverse, x[row * stride] = 0;
  }
  return holds & (bound > 0);
}

static __attribute__((noinline)) int factorise_panel(const Matrix *A, long k, long width) {
  Lanes *panel = (Lanes *)A->panel;
  int holds = 1;
  EACH(c, width) IN(p, A->starts, k + c) A->panel[A->rows[p] * PANEL + c] = A->values[p];
  for (long p = A->above[k], end = A->above[k + 1]; p < end;) p += eliminate_in_panel(A, A->earlier[p], end - p, panel);
  EACH(c, width) {
    holds &= store_column(A, k + c, A->panel + c, PANEL);
    if (c + 1 < width) eliminate_in_panel_columns(A, k + c, 1, panel);
  }
  return holds;
}

/* Factorise with the pattern at hand, and return whether all its pivots hold. */
static int refactorise(const Matrix *A) {
  double *restrict x = A->x;
  for (long k = 0, width; k < A->size; k += width) {
    if ((width = panel_width(A, k)) > 1) {
      if (!factorise_panel(A, k, width)) return 0;
      continue;
    }
    IN(p, A->starts, k) x[A->rows[p]] = A->values[p];
    for (long p = A->above[k], end = A->above[k + 1]; p < end;) p += eliminate(A, A->earlier[p], end - p, x);
    if (!store_column(A, k, x, 1)) return 0;
  }
  return 1;
}

static int factorise(Matrix *A) {
  if (A->has_pattern && refactorise(A)) return 1;
  EACH(k, A->size) CLEAR(A->panel + A->order[k] * PANEL, PANEL), A->x[A->order[k]] = 0;
  return A->has_pattern = find_pattern(A) && refactorise(A);
}

/* Solve with the matrix or its transpose. It spoils `b`, and writes only the matrix's own entries of `x`. */
static void substitute(const Matrix *matrix, int transposed, double *restrict b, double *restrict x) {
  const Matrix own = *matrix, *A = &own; /* No store can change a copy, so it stays in registers. */
  long n = A->size;
  if (!transposed) {
    for (long k = 0; k < n;) k += eliminate(A, k, n - k, b);
    for (long k = n - 1; k >= 0; k--) {
      double t = b[A->pivots[k]];
      x[A->order[k]] = t * A->inverses[k];
      IN(p, A->upper, k) b[A->u_rows[p]] -= A->u[p] * t;
    }
    return;
  }
  EACH(k, n) {
    double t = b[A->order[k]] * A->inverses[k];
    IN(p, A->upper, k) t -= A->u[p] * x[A->u_rows[p]];
    x[A->pivots[k]] = t;
  }
  for (long k = n - 1; k >= 0; k--) {
    double t = x[A->pivots[k]];
    for (long p = A->lower[k] + 1; p < A->lower[k + 1]; p++) t -= A->l[p] * x[A->l_rows[p]];
    x[A->pivots[k]] = t;
  }
}

