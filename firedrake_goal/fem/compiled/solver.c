/* Newton's method, the time loop, and the tangent and adjoint sweeps. Where a function returns a failure,
 * the caller turns to Firedrake, which either copes or says what is wrong. */

/* The unknowns of one component, and the norms of its update, of the update before, of its values and of its
 * residual. */
typedef struct { long first, stride, count; double column_scale, size, previous, scale, start, residual; } Component;
/* `timed` tells which times the Jacobian holds, and `factor_times` has their values in the factors. Those are `held`
 * for one version of the residual. `error` is the relative error of a solve with them, or negative if it is not known.
 * `must_descend` stands for the user's line search: a step that it would shorten is left to PETSc.
 * `effort` is the cost of new factors, in iterations. `probe` is `random` in the unit of each component. `path` gets the iterates of a steady solve. */
typedef struct {
  Operator *residual;
  Matrix matrix;
  long component_count, is_steady, is_affine, is_constant, has_kinks, must_descend, held, age, wait, path_length, *timed;
  double effort, error;
  Component *components;
  int *component_of, *free;
  double *guesses, *factor_times, *blocks, *update, *trial, *start, *spare, *random, *probe, *path;
} Solver;

/* The error that is left in each component, as a share of its size. */
#define TOLERANCE 1e-12
/* Below this share, the rate of convergence foretells the next update. */
#define NEAR 1e-6
/* An update that shrinks by FAST shows convergence, and one that shrinks by less than STALLED has stalled. */
#define FAST 0.02
#define STALLED 0.5
#define ITERATIONS 25
/* So many small updates in a row are believed, even if the residual does not confirm them. */
#define DOUBTS 4
#define DAMPED_ITERATIONS 100
#define SHORTEST_STEP 1e-10
/* PETSc's backtracking takes a whole step if the residual falls to this share. */
#define DESCENT 0.9999
/* A residual or a time step that has grown by this factor may have run away. */
#define DIVERGED 1e4
/* The round-off of a sum as a share of its terms, and the largest update that round-off is taken to explain. */
#define ROUND_OFF 1e-14
#define NOISE 1e-8
/* With a larger error in a solve, the matrix may be singular. */
#define REGULAR 1e-6

#define EACH_COMPONENT(c) for (Component *c = solver->components; c < solver->components + solver->component_count; c++)
#define EACH_ENTRY(A, k, p) EACH(k, (A)->size) IN(p, (A)->starts, k)

static double norm_of(const Component *c, const double *x) {
  double sum = 0;
  EACH(i, c->count) sum += x[c->first + i * c->stride] * x[c->first + i * c->stride];
  return sqrt(sum);
}

/* Scale the components so that the blocks of the matrix are as near to 1 as can be, whatever their units.
 * See A. R. Curtis and J. K. Reid, J. Inst. Math. Appl. 10 (1972) 118. */
static void equilibrate(Solver *solver) {
  Matrix *A = &solver->matrix;
  long n = solver->component_count;
  double *blocks = solver->blocks, *logs = blocks + n * n, scales[2][n];
  CLEAR(blocks, n * n), CLEAR(scales, 2 * n);
  EACH_ENTRY(A, k, p) {
    double *block = blocks + solver->component_of[A->rows[p]] * n + solver->component_of[A->order[k]];
    if (fabs(A->values[p]) > *block) *block = fabs(A->values[p]);
  }
  EACH(i, n * n) if (blocks[i] > 0) logs[i] = logb(blocks[i]);
  EACH(sweep, 20) EACH(side, 2) EACH(i, n) {
    double sum = 0, count = 0;
    EACH(j, n) {
      long place = side ? j * n + i : i * n + j;
      if (blocks[place] > 0) sum += logs[place] + scales[!side][j], count++;
    }
    scales[side][i] = count ? -sum / count : 0;
  }
  EACH(i, n) {
    Component *c = solver->components + i;
    c->column_scale = exp2(scales[1][i]);
    for (long j = 0, k = c->first; j < c->count; j++, k += c->stride)
      A->row_scales[k] = exp2(scales[0][i]), solver->probe[k] = c->column_scale * solver->random[k];
  }
}

static int has_times(const Solver *solver, const double *times) {
  EACH(i, solver->residual->time_count) if (solver->timed[i] && times[i] != solver->factor_times[i]) return 0;
  return solver->held == solver->residual->version;
}

static int is_linearised(const Solver *solver, const double *times) { return solver->is_constant && has_times(solver, times); }

/* Evaluate the residual at a state, and factorise its Jacobian. */
static int linearise(Solver *solver, const double **from, const double *times) {
  Matrix *A = &solver->matrix;
  CLEAR(A->values, A->starts[A->size] + 1);
  assemble(solver->residual, from, A->values);
  COPY(solver->factor_times, times, solver->residual->time_count);
  solver->error = -1, solver->age = solver->held = 0;
  if (!all_finite(A->starts[A->size], A->values)) return 0;
  if (solver->component_count > 1) equilibrate(solver);
  return (solver->held = factorise(A) * solver->residual->version) > 0;
}

/* Return the relative error of the factors, as a solve for a known vector shows it. */
static double error_of_factors(Solver *solver) {
  if (solver->error >= 0) return solver->error;
  Matrix *A = &solver->matrix;
  double *b = solver->spare, *x = solver->trial, sum = 0;
  CLEAR(b, solver->residual->size);
  EACH(k, A->size) {
    double known = solver->probe[A->order[k]];
    IN(p, A->starts, k) b[A->rows[p]] += A->values[p] * known;
  }
  COPY(x, solver->probe, solver->residual->size);
  substitute(A, 0, b, x);
  EACH(i, solver->residual->size) sum += pow(x[i] / solver->probe[i] - 1, 2);
  return solver->error = is_finite(sum) ? sqrt(sum / A->size) + 1e-16 : 1;
}

/* Tell whether the update answers a residual that is only the round-off of its terms, and is small itself. */
static int is_round_off(Solver *solver, const double *u) {
  Matrix *A = &solver->matrix;
  double *terms = solver->trial, *moves = solver->spare, *residual = solver->residual->value;
  long n = solver->residual->size;
  CLEAR(terms, n), CLEAR(moves, n), CLEAR(residual, n);
  EACH_ENTRY(A, k, p) {
    double move = A->values[p] * solver->update[A->order[k]];
    terms[A->rows[p]] += fabs(A->values[p] * u[A->order[k]]), moves[A->rows[p]] += fabs(move), residual[A->rows[p]] += move;
  }
  EACH_COMPONENT(c) {
    double size = norm_of(c, terms);
    if (!is_finite(size) || norm_of(c, residual) > ROUND_OFF * size || norm_of(c, moves) > NOISE * size) return 0;
  }
  return 1;
}

/* A small update proves nothing if the Jacobian is far larger than the one beyond it, as where a penalty ends. So tell
 * whether it has halved each component's residual, or left only the round-off of that one's terms. */
static int is_confirmed(Solver *solver, const double **from, const double *u) {
  Operator *op = solver->residual;
  int halved = 1;
  evaluate(op, from);
  EACH_COMPONENT(c) {
    double left = norm_of(c, op->value);
    if (!is_finite(left)) return 0;
    halved &= (c->residual = left > STALLED * c->residual ? left : 0) == 0;
  }
  if (halved) return 1;
  /* Random signs keep the terms from cancelling. */
  EACH(i, op->size) solver->spare[i] = u[i] * (4 * solver->random[i] - 6);
  differentiate(op, from, (const double *[]){solver->spare, op->zeros, op->zeros});
  EACH_COMPONENT(c) if (c->residual > ROUND_OFF * norm_of(c, op->value)) return 0;
  return 1;
}

static double scaled_norm(const Solver *solver, const double *x) {
  double sum = 0;
  EACH_COMPONENT(c) sum += pow(norm_of(c, x) / c->column_scale, 2);
  return sqrt(sum);
}

/* `u` has taken a whole step. Take back half of it until the next update is shorter, by P. Deuflhard's test. */
static int damp(Solver *solver, const double **from, double *u) {
  double size = scaled_norm(solver, solver->update);
  for (double length = 1; length > SHORTEST_STEP; length /= 2) {
    evaluate(solver->residual, from);
    CLEAR(solver->trial, solver->residual->size);
    substitute(&solver->matrix, 0, solver->residual->value, solver->trial);
    double next = scaled_norm(solver, solver->trial);
    if (is_finite(next) && next < (1 - length / 4) * size) return 1;
    EACH(i, solver->residual->size) u[i] += length / 2 * solver->update[i];
  }
  return 0;
}

static inline int has_converged(double size, double previous, double scale, int foretell) {
  if (foretell && size < FAST * previous && size <= NEAR * scale) size *= size / previous;
  return size <= TOLERANCE * scale;
}

/* WHOLE steps go wherever they lead. MARCHING gives up at one that stalls, and might end on a far root. */
enum { WHOLE, MARCHING, DAMPED };

/* Iterate on `u`, perhaps with the factors at hand at first. Return the cost in iterations, or 0 on failure. */
static double newton(Solver *solver, const double **from, const double *times, double *u, int manner, int reuse) {
  Operator *op = solver->residual;
  double first = 0, least = 0, reach = 0, cost = 0;
  int was_fresh = 0, is_near = 0, doubts = 0;
  EACH(iteration, manner == DAMPED ? DAMPED_ITERATIONS : ITERATIONS) {
    if (solver->is_steady && iteration < ITERATIONS) COPY(solver->path + iteration * op->size, u, op->size), solver->path_length = iteration + 1;
    if (reuse || is_linearised(solver, times)) evaluate(op, from);
    else if (!linearise(solver, from, times)) return 0;
    cost += 1 + !reuse * solver->effort;
    double residual = 0;
    EACH_COMPONENT(c) residual += pow(c->residual = norm_of(c, op->value), 2);
    residual = sqrt(residual);
    if (solver->must_descend && iteration && residual > DESCENT * least && !is_near) return 0;
    if (!iteration) first = least = residual;
    substitute(&solver->matrix, 0, op->value, solver->update);
    if (!iteration) EACH_COMPONENT(c) c->start = norm_of(c, u), c->size = 0;
    EACH(i, op->size) u[i] -= solver->update[i];
    /* A short step after a wild one shows no rate of convergence, unless the residual fell too. */
    int fell = residual <= FAST * least, converged = 1, is_short = manner == MARCHING;
    double size = 0, previous = 0, scale = 0, extent = 0, worst = 0, slowest = 0;
    least = fmin(least, residual);
    EACH_COMPONENT(c) {
      /* One that falls to zero is measured by where it started. */
      c->previous = c->size, c->size = norm_of(c, solver->update), c->scale = fmax(norm_of(c, u), TOLERANCE * c->start);
      size += pow(c->size / c->column_scale, 2), previous += pow(c->previous / c->column_scale, 2), scale += pow(c->scale / c->column_scale, 2);
      extent += c->scale, reach += iteration ? 0 : c->scale + c->start;
      is_short &= c->size <= FAST * c->scale;
      if (has_converged(c->size, c->previous, c->scale, fell)) continue;
      converged = 0, worst = fmax(worst, c->scale > 0 ? c->size / c->scale : 1);
      slowest = fmax(slowest, c->previous > 0 ? c->size / c->previous : 1);
    }
    if (!is_finite(size + residual) || !is_finite(scale)) return 0;
    size = sqrt(size), previous = sqrt(previous), scale = sqrt(scale);
    /* One step solves a linear model, as well as its factors can. The error of a short one is less than what the
     * round-off of the next residual would cause. */
    if (!converged && solver->is_affine)
      converged = is_short || (solver->component_count == 1 && size * error_of_factors(solver) <= TOLERANCE * scale);
    /* Until the whole has converged, the small components follow the large. */
    int settled = has_converged(size, previous, scale, fell);
    double rate = settled ? slowest : previous > 0 ? size / previous : 0, error = settled || !scale ? worst : size / scale;
    if (converged || ((settled || rate > STALLED) && is_round_off(solver, u))) {
      if (residual > DIVERGED * first || (!solver->is_steady && manner != MARCHING && extent > DIVERGED * reach)) return 0;
      int in_doubt = !solver->is_affine && (solver->has_kinks || (reuse && !fell));
      if (!in_doubt || doubts++ == DOUBTS || is_confirmed(solver, from, u)) return cost;
      EACH_COMPONENT(c) c->size = 0;
      reuse = was_fresh = 0, is_near = 1;
      continue;
    }
    doubts = 0, is_near = settled || error <= NOISE;
    if (manner == MARCHING && !reuse && rate > STALLED && !is_near) return 0;
    if (manner == DAMPED && !is_near && !damp(solver, from, u)) return 0;
    /* After two steps of Newton's own, the last Jacobian contracts by about twice the square of their ratio. */
    if (!reuse && was_fresh) rate *= fmin(1, 2 * rate);
    was_fresh = !reuse;
    reuse = iteration ? rate < FAST && error * pow(rate, solver->effort + 2) <= TOLERANCE : manner == MARCHING;
  }
  return 0;
}

static void start_from(const Solver *solver, const double *start, double *u) {
  EACH(i, solver->residual->size) u[i] = solver->free[i] ? start[i] : u[i];
}

/* Solve one level from its `guess`, its `extrapolated` state and the `last` one, of which the first level has only
 * the guess. Old factors are tried for as long as that is cheaper than new ones. */
static int solve_level(Solver *solver, const double **from, const double *times, double *u, const double *guess,
                       const double *extrapolated, const double *last, int reuse) {
  const double *starts[] = {guess, extrapolated};
  reuse = reuse && (solver->is_constant || !solver->is_affine) && has_times(solver, times) && --solver->wait < 0;
  if (last) EACH(i, 2) if (starts[i]) {
    start_from(solver, starts[i], u);
    long age = solver->age++;
    double cost = newton(solver, from, times, u, MARCHING, reuse);
    if (reuse && cost >= 3 + solver->effort) solver->wait = age ? 1 : 8;
    if (cost) return 1;
    reuse = 0;
  }
  /* A first guess stands for the root that whole steps lead to, and a time step for the nearest one. */
  EACH(i, 2 - solver->must_descend) {
    start_from(solver, last ? last : guess, u);
    if (newton(solver, from, times, u, !solver->must_descend && i == !last ? DAMPED : WHOLE, 0)) return last || solver->is_steady || error_of_factors(solver) <= REGULAR;
  }
  return 0;
}

/* Solve for `u`, which holds the prescribed values, at any times. */
int step(Solver *solver, const double *mu, const double *times, double *u, const double *before, const double *guess,
         const double *extrapolated, const double *last) {
  const double *from[] = {u, before ? before : solver->residual->zeros, mu};
  load(solver->residual, mu), set_times(solver->residual, times);
  return solve_level(solver, from, times, u, guess, extrapolated, last, 0);
}

/* Solve the levels from `first` to before `end`, and return the one that it stopped at. `first` is not 0.
 * There may be no `guess`. */
long march(Solver *solver, const double *mu, double *u, const double *guess, long first, long end) {
  Operator *op = solver->residual;
  const double *from[SOURCES];
  long n = op->size;
  load(solver->residual, mu), solver->wait = 0;
  for (long level = first; level < end; level++) {
    double *now = u + level * n, *last = now - n;
    select_level(op, level, u, from);
    /* The error of a guess changes little from one level to the next. */
    if (guess) EACH(i, n) solver->start[i] = guess[level * n + i] + (last[i] - guess[(level - 1) * n + i]);
    combine(op, solver->guesses, level, u, op->before_dot);
    if (!solve_level(solver, from, op->times + level * op->time_count, now, guess ? solver->start : 0, op->before_dot, last, level > first)) return level;
  }
  return end;
}

static int linearise_level(Solver *solver, long level, const double *u, const double **from) {
  Operator *op = solver->residual;
  select_level(op, level, u, from);
  const double *times = op->times + level * op->time_count;
  return (is_linearised(solver, times) || linearise(solver, from, times)) && error_of_factors(solver) <= REGULAR;
}

/* Turn `count` trajectories of loads, `stride` apart, into the solutions of the equation linearised at `u`. With
 * `shifts`, each load is less the residual's derivative along its row of those. */
int forwards(Solver *solver, const double *mu, const double *u, long count, long stride, double *loads, const double *shifts) {
  Operator *op = solver->residual;
  const double *from[SOURCES], *dots[SOURCES];
  load(solver->residual, mu);
  EACH(n, op->level_count) {
    long level = op->levels[n];
    if (!linearise_level(solver, level, u, from)) return 0;
    EACH(row, count) {
      double *e = loads + row * stride + level * op->size;
      EACH(i, op->size) solver->start[i] = e[i], e[i] = solver->free[i] ? 0 : e[i];
      read_level(op, level, loads + row * stride, op->before_dot, dots);
      dots[PARAMETERS] = shifts ? shifts + row * op->parameter_count : op->zeros;
      differentiate(op, from, dots);
      EACH(i, op->size) solver->start[i] -= op->value[i];
      substitute(&solver->matrix, 0, solver->start, e);
    }
  }
  return all_finite(count * stride, loads);
}

/* The transpose of `forwards`. The prescribed rows get their multipliers, and `gradients` may be null. */
int backwards(Solver *solver, const double *mu, const double *u, long count, long stride, double *loads, double *gradients) {
  Operator *op = solver->residual;
  const double *from[SOURCES];
  load(solver->residual, mu);
  for (long n = op->level_count - 1; n >= 0; n--) {
    long level = op->levels[n];
    if (!linearise_level(solver, level, u, from)) return 0;
    EACH(row, count) {
      double *p = loads + row * stride + level * op->size;
      double *bars[] = {solver->start, op->before_dot, gradients ? gradients + row * op->parameter_count : 0};
      COPY(solver->start, p, op->size), CLEAR(op->before_dot, op->size);
      substitute(&solver->matrix, 1, solver->start, p);
      EACH(i, op->size) op->value[i] = -p[i];
      pull_back(op, from, bars);
      EACH(i, op->size) p[i] = solver->free[i] ? p[i] : solver->start[i];
      pass_back(op, level, op->before_dot, loads + row * stride);
    }
  }
  return all_finite(count * stride, loads);
}
