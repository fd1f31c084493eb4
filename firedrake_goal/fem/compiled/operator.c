/* Assembly of a residual, a QoI or prescribed values, with their tangents, adjoints and Jacobians.
 *
 * The points of a rule are grouped by entity, such as a cell, whose points read the same unknowns. BATCH entities
 * pass through together, one in each lane. So each array of a batch has BATCH as its last axis, after the points. */
#define BATCH 16
#define VECTORS(v) for (long v = 0; v < BATCH; v += LANES)
#define SUMS(v) sums[v / LANES]

enum { NOW, BEFORE, PARAMETERS, SOURCES };

/* `count` slots that read the same `size` entries of a source on each entity. For each slot, `values` holds the
 * basis functions by batch, point and entry. A table of test functions has fluxes as its slots. `runs` tells for
 * each batch whether its entities read entries that follow each other, as along a line. */
typedef struct { long source, size, count, *slots, *runs; int *index; double **values; } Table;
/* A block of the Jacobian. Each of its `count` terms is a slot of either table and a slope, sorted by the first. */
typedef struct { long test, trial, count, *terms; int *places; } Block;
/* A scalar comes from a parameter, or from a time if its source is below -1. The others are constants.
 * `x` points to each batch's rows of the known fields and of the invariants, which lie in `h`. */
typedef struct {
  Kernel invariants, flux, jacobian, tangent, adjoint;
  long entities, points, knowns, invariant_count, slot_count, scalar_count, trial_count, test_count, block_count;
  long *sources;
  Table *trials, *tests;
  Block *blocks;
  double **x, *h, *s, *ds, *w, *dw, *f, *local, *products;
} Rule;
/* It has `rows` values at each of some levels. Test functions that do not count add to one more row of `value`.
 * `mu` holds the parameters that the invariants are for, if they are `loaded`. Each load is a new `version`. */
typedef struct {
  long rows, size, parameter_count, time_count, depth, level_count, rule_count, looks_back, loaded, version, *levels;
  Rule *rules;
  double *times, *history, *mu, *value, *before, *before_dot, *zeros;
} Operator;

#define EACH_RULE(rule, op) for (Rule *rule = (op)->rules; rule < (op)->rules + (op)->rule_count; rule++)
#define EACH_BATCH(batch, rule) EACH(batch, ((rule)->entities + BATCH - 1) / BATCH)
#define POINTS(rule) ((rule)->points * BATCH)
#define KNOWN(rule, batch) ((const double *)((rule)->x + (batch) * ((rule)->knowns + (rule)->invariant_count)))
#define BASIS(table, slot, batch, rule) ((table)->values[slot] + (batch) * (rule)->points * (table)->size * BATCH)

static inline long entities_in(const Rule *rule, long batch) {
  return rule->entities - batch * BATCH < BATCH ? rule->entities - batch * BATCH : BATCH;
}

static int all_finite(long size, const double *x) {
  double sum = 0;
  EACH(i, size) sum += x[i];
  return is_finite(sum);
}

INLINE void tabulate_sized(const Rule *rule, const Table *t, const long size, long batch, const double *from, double *w) {
  double *restrict local = rule->local;
  const int *index = t->index + batch * size * BATCH;
  if (t->runs[batch]) EACH(k, size) VECTORS(v) AT(local + k * BATCH + v) = AT(from + index[k * BATCH] + v);
  else for (long i = 0; i < size * BATCH; i += LANES) {
    Vector entries;
    EACH(v, LANES) entries[v] = from[index[i + v]];
    AT(local + i) = entries;
  }
  EACH(slot, t->count) {
    const double *basis = BASIS(t, slot, batch, rule);
    double *to = w + t->slots[slot] * POINTS(rule);
    for (long p = rule->points; p; p--, basis += size * BATCH, to += BATCH) {
      Vector sums[BATCH / LANES] = {0};
      EACH(k, size) VECTORS(v) SUMS(v) += AT(basis + k * BATCH + v) * AT(local + k * BATCH + v);
      VECTORS(v) AT(to + v) = SUMS(v);
    }
  }
}

/* Evaluate a table's slots on one batch. The smallest sizes are spelt out, since short loops are slow. */
static void tabulate(const Rule *rule, const Table *t, long batch, const double *from, double *w) {
  if (t->size == 2) tabulate_sized(rule, t, 2, batch, from, w);
  else if (t->size == 3) tabulate_sized(rule, t, 3, batch, from, w);
  else tabulate_sized(rule, t, t->size, batch, from, w);
}

/* Add the transpose of `tabulate` to a vector. */
static void test(const Rule *rule, const Table *t, long batch, const double *f, double *to) {
  long size = t->size, points = rule->points, used = entities_in(rule, batch);
  double *restrict local = rule->local;
  EACH(k, size) {
    Vector sums[BATCH / LANES] = {0};
    EACH(slot, t->count) {
      const double *basis = BASIS(t, slot, batch, rule) + k * BATCH, *flux = f + t->slots[slot] * points * BATCH;
      EACH(p, points) VECTORS(v) SUMS(v) += AT(basis + p * size * BATCH + v) * AT(flux + p * BATCH + v);
    }
    VECTORS(v) AT(local + k * BATCH + v) = SUMS(v);
  }
  const int *index = t->index + batch * size * BATCH;
  if (t->runs[batch]) EACH(k, size) VECTORS(v) AT(to + index[k * BATCH] + v) += AT(local + k * BATCH + v);
  else EACH(k, size) EACH(e, used) to[index[k * BATCH + e]] += local[k * BATCH + e];
}

static void tabulate_all(const Rule *rule, long batch, const double **from, long first, long end, double *w) {
  EACH(i, rule->trial_count) {
    const Table *t = rule->trials + i;
    if (first <= t->source && t->source < end) tabulate(rule, t, batch, from[t->source], w);
  }
}

static void set_times(Operator *op, const double *times) {
  EACH_RULE(rule, op) EACH(i, rule->scalar_count) if (rule->sources[i] < -1) rule->s[i] = times[-2 - rule->sources[i]];
}

static void load(Operator *op, const double *mu) {
  if (op->loaded && !memcmp(op->mu, mu, op->parameter_count * sizeof(double))) return;
  COPY(op->mu, mu, op->parameter_count);
  const double *from[] = {0, 0, mu};
  EACH_RULE(rule, op) {
    long m = POINTS(rule);
    EACH(i, rule->scalar_count) if (rule->sources[i] >= 0) rule->s[i] = mu[rule->sources[i]];
    EACH_BATCH(batch, rule) {
      tabulate_all(rule, batch, from, PARAMETERS, SOURCES, rule->w);
      rule->invariants(m, rule->w, KNOWN(rule, batch), rule->s, 0, 0, rule->h + batch * rule->invariant_count * m);
    }
  }
  op->loaded = 1, op->version++;
}

/* Add up the levels before `level` of a trajectory, with that level's row of some weights. */
static double *combine(const Operator *op, const double *weights, long level, const double *u, double *restrict sum) {
  CLEAR(sum, op->size);
  EACH(k, op->depth) {
    double weight = weights[level * op->depth + k];
    const double *earlier = u + (level - 1 - k) * op->size;
    if (weight != 0) EACH(i, op->size) sum[i] += weight * earlier[i];
  }
  return sum;
}

static void pass_back(const Operator *op, long level, const double *restrict gradient, double *bar) {
  if (op->looks_back) EACH(k, op->depth) {
    double weight = op->history[level * op->depth + k], *earlier = bar + (level - 1 - k) * op->size;
    if (weight != 0) EACH(i, op->size) earlier[i] += weight * gradient[i];
  }
}

/* Point `from` at what one level reads of a trajectory, where null is zero. */
static void read_level(const Operator *op, long level, const double *u, double *before, const double **from) {
  from[NOW] = u ? u + level * op->size : op->zeros;
  from[BEFORE] = u && op->looks_back ? combine(op, op->history, level, u, before) : op->zeros;
}

static void select_level(Operator *op, long level, const double *u, const double **from) {
  read_level(op, level, u, op->before, from);
  from[PARAMETERS] = op->mu;
  set_times(op, op->times + level * op->time_count);
}

/* Fill `value`. */
static void evaluate(Operator *op, const double **from) {
  CLEAR(op->value, op->rows + 1);
  EACH_RULE(rule, op) EACH_BATCH(batch, rule) {
    long m = POINTS(rule);
    tabulate_all(rule, batch, from, NOW, PARAMETERS, rule->w);
    rule->flux(m, rule->w, KNOWN(rule, batch), rule->s, 0, 0, rule->f);
    EACH(i, rule->test_count) test(rule, rule->tests + i, batch, rule->f, op->value);
  }
}

/* Fill `value` with the derivative along some dots of the sources. */
static void differentiate(Operator *op, const double **from, const double **dots) {
  CLEAR(op->value, op->rows + 1);
  EACH_RULE(rule, op) {
    long m = POINTS(rule);
    EACH(i, rule->scalar_count) rule->ds[i] = rule->sources[i] >= 0 ? dots[PARAMETERS][rule->sources[i]] : 0;
    EACH_BATCH(batch, rule) {
      tabulate_all(rule, batch, from, NOW, SOURCES, rule->w), tabulate_all(rule, batch, dots, NOW, SOURCES, rule->dw);
      rule->tangent(m, rule->w, KNOWN(rule, batch), rule->s, rule->dw, rule->ds, rule->f);
      EACH(i, rule->test_count) test(rule, rule->tests + i, batch, rule->f, op->value);
    }
  }
}

/* Add the gradients of the rows, each weighed by its entry of `value`, to those bars of the sources that exist. */
static void pull_back(Operator *op, const double **from, double **bars) {
  op->value[op->rows] = 0;
  EACH_RULE(rule, op) {
    long m = POINTS(rule);
    double *sums = rule->f + rule->slot_count * m;
    CLEAR(sums, rule->scalar_count);
    EACH_BATCH(batch, rule) {
      tabulate_all(rule, batch, from, NOW, SOURCES, rule->w);
      EACH(i, rule->test_count) tabulate(rule, rule->tests + i, batch, op->value, rule->dw);
      rule->adjoint(m, rule->w, KNOWN(rule, batch), rule->s, rule->dw, 0, rule->f);
      EACH(i, rule->trial_count) if (bars[rule->trials[i].source]) test(rule, rule->trials + i, batch, rule->f, bars[rule->trials[i].source]);
    }
    if (bars[PARAMETERS]) EACH(i, rule->scalar_count) if (rule->sources[i] >= 0) bars[PARAMETERS][rule->sources[i]] += sums[i];
  }
}

static void add_block(const Rule *rule, const Block *block, long batch, double *values) {
  const Table *test = rule->tests + block->test, *trial = rule->trials + block->trial;
  const int *places = block->places + batch * test->size * trial->size * BATCH;
  long points = rule->points, used = entities_in(rule, batch), rows = test->size, columns = trial->size;
  EACH(column, columns) {
    /* What each flux changes by with this unknown. */
    const double *tested[test->count];
    long fluxes = 0;
    EACH(i, block->count) {
      const long *term = block->terms + 3 * i, is_new = !i || term[0] != term[-3];
      if (is_new) tested[fluxes++] = BASIS(test, term[0], batch, rule);
      const double *basis = BASIS(trial, term[1], batch, rule) + column * BATCH, *slope = rule->f + term[2] * points * BATCH;
      double *change = rule->products + (fluxes - 1) * points * BATCH;
      if (is_new) EACH(p, points) VECTORS(v) AT(change + p * BATCH + v) = AT(slope + p * BATCH + v) * AT(basis + p * columns * BATCH + v);
      else EACH(p, points) VECTORS(v) AT(change + p * BATCH + v) += AT(slope + p * BATCH + v) * AT(basis + p * columns * BATCH + v);
    }
    EACH(row, rows) {
      Vector sums[BATCH / LANES] = {0};
      EACH(i, fluxes) EACH(p, points) VECTORS(v)
        SUMS(v) += AT(tested[i] + (p * rows + row) * BATCH + v) * AT(rule->products + (i * points + p) * BATCH + v);
      VECTORS(v) AT(rule->local + row * BATCH + v) = SUMS(v);
    }
    EACH(row, rows) EACH(e, used) values[places[(column * rows + row) * BATCH + e]] += rule->local[row * BATCH + e];
  }
}

/* Fill `value`, and add the Jacobian in the new state to the entries of a matrix. */
static void assemble(Operator *op, const double **from, double *values) {
  CLEAR(op->value, op->rows + 1);
  EACH_RULE(rule, op) EACH_BATCH(batch, rule) {
    long m = POINTS(rule);
    tabulate_all(rule, batch, from, NOW, PARAMETERS, rule->w);
    rule->jacobian(m, rule->w, KNOWN(rule, batch), rule->s, 0, 0, rule->f);
    EACH(i, rule->test_count) test(rule, rule->tests + i, batch, rule->f, op->value);
    EACH(i, rule->block_count) add_block(rule, rule->blocks + i, batch, values);
  }
}

/* Add the rows of all its levels to `result`, or their derivative if there is a `direction` or a `shift`.
 * Return whether they are finite. */
int apply(Operator *op, const double *mu, const double *u, const double *direction, const double *shift, double *result) {
  const double *from[SOURCES], *dots[SOURCES] = {0, 0, shift ? shift : op->zeros};
  load(op, mu);
  EACH(n, op->level_count) {
    select_level(op, op->levels[n], u, from);
    if (direction || shift) read_level(op, op->levels[n], direction, op->before_dot, dots), differentiate(op, from, dots);
    else evaluate(op, from);
    EACH(i, op->rows) result[n * op->rows + i] += op->value[i];
  }
  return all_finite(op->level_count * op->rows, result);
}

/* Add the gradients of the weighted rows to `bar` and to `gradient`, either of which may be null. */
void transpose(Operator *op, const double *mu, const double *u, const double *weights, double *bar, double *gradient) {
  const double *from[SOURCES];
  load(op, mu);
  EACH(n, op->level_count) {
    long level = op->levels[n];
    double *bars[] = {bar ? bar + level * op->size : 0, op->before_dot, gradient};
    select_level(op, level, u, from);
    COPY(op->value, weights + n * op->rows, op->rows), CLEAR(op->before_dot, op->size);
    pull_back(op, from, bars);
    if (bar) pass_back(op, level, op->before_dot, bar);
  }
}

