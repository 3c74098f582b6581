"""The C of the compiled loop: `steps.unrolled` and its discrete adjoint, around a given field.

A lane is one subject of one draw. W of them go through the loop together, so that the
compiler can use vector instructions, and the processor can overlap their long chains of stages.
"""

from string import Template

SOURCE = Template("""
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif
typedef $real real;
typedef $state state;
typedef $instant instant;
#define FN(name) $function
#define IMPLICIT $implicit
enum { N = $states, M = $inputs, W = $lanes, STAGES = $stages, USES_TIME = $uses_time };
enum { SUBJECTS = $subjects, INNER = $inner, CLOCKS = $clocks };
static const real EPSILON = $epsilon, NODES[] = $nodes, WEIGHTS[] = $weights;
static const real REACH[][STAGES] = $reach;

typedef real Row[W];
typedef struct {
    int64_t draws, times, jumps, steps, segments;
    double gradings[2];
    const instant *time;
    const state *jump;
    void **in;
    state *path;
} Call;
typedef struct { int live; int64_t draw[W], subject[W]; } Lanes;
typedef struct { Row start, gap, low, high; double first, total, grading; } Segment;
typedef struct {
    Row t, h, at[STAGES][N];
#if IMPLICIT
    Row k[STAGES][N], inverse[N][N];
#endif
} Step;

#define ALL for (int l = 0; l < W; l++)
#define EACH(j, count) for (int j = 0; j < (count); j++) ALL
#define LIVE(j, count) for (int j = 0; j < (count); j++) for (int l = 0; l < lanes.live; l++)
/* Where lane l has its entry j, in a tensor of shape (draws, rows, outer, own, inner). */
#define AT(rows, row, count, own, inner) ((lanes.draw[l] * (rows) + (row)) * (count) * (own) \\
    + (j / (inner) * (int64_t) (own) + ((own) > 1 ? lanes.subject[l] : 0)) * (inner) + j % (inner))
#define STATE(rows, row) AT(rows, row, N, SUBJECTS, INNER)
#define LOAD(type, i, at, count, own, inner) \\
    EACH(j, count) p[at + j][l] = ((type *) c->in[i])[AT(1, 0, count, own, inner)];
#define STORE(type, i, at, count, own, inner) \\
    LIVE(j, count) ((type *) out[i])[AT(1, 0, count, own, inner)] += gp[at + j][l];
#define POINT int w, const real *restrict t, Row *restrict y, Row *restrict p

static inline void field(POINT, Row *restrict k) {
    for (int l = 0; l < $width; l++) {
$field
    }
}

/* Sets gy and adds to gp the gradients of sum(g * field). */
static inline void pullback(POINT, Row *restrict g, Row *restrict gy, Row *restrict gp) {
    for (int l = 0; l < $width; l++) {
$pullback
    }
}

#if IMPLICIT
static const real GAMMA = $gamma, PROBE = $probe, DRIFT[] = $drift, CARRY[][STAGES] = $carry;

/* Sets gy to g J, where J is the field's Jacobian. */
static inline void jacobian_row(POINT, Row *restrict g, Row *restrict gy) {
    for (int l = 0; l < $width; l++) {
$jacobian_row
    }
}

/* Sets gy and adds to gp the gradients of g J u. */
static inline void curvature(POINT, Row *restrict g, Row *restrict u, Row *restrict gy,
                             Row *restrict gp) {
    for (int l = 0; l < $width; l++) {
$curvature
    }
}

/* Inverts I - GAMMA h J by Gauss-Jordan elimination, each lane with its own pivots. */
static void invert(POINT, const real *restrict h, Row inverse[restrict][N]) {
    Row a[N][2 * N];
    for (int r = 0; r < N; r++) {
        Row unit[N], row[N] = {{0}};
        EACH(j, N) a[r][N + j][l] = unit[j][l] = j == r;
        jacobian_row(w, t, y, p, unit, row);
        EACH(j, N) a[r][j][l] = unit[j][l] - GAMMA * h[l] * row[j][l];
    }
    for (int c = 0; c < N; c++) {
        Row pivot[2 * N], factor;
        for (int r = c + 1; r < N; r++) ALL {
            if (!(FN(fabs)(a[r][c][l]) > FN(fabs)(a[c][c][l]))) continue;
            for (int j = c; j < 2 * N; j++) {
                const real held = a[r][j][l];
                a[r][j][l] = a[c][j][l], a[c][j][l] = held;
            }
        }
        ALL factor[l] = 1 / a[c][c][l];
        EACH(j, 2 * N) pivot[j][l] = a[c][j][l] * factor[l];
        for (int r = 0; r < N; r++) {
            ALL factor[l] = a[r][c][l];
            for (int j = c; j < 2 * N; j++) ALL a[r][j][l] -= factor[l] * pivot[j][l];
        }
        memcpy(a[c], pivot, sizeof pivot);
    }
    for (int r = 0; r < N; r++) memcpy(inverse[r], a[r] + N, N * sizeof(Row));
}
#endif

static inline Lanes lanes_from(const Call *c, int64_t first) {
    const int64_t left = c->draws * SUBJECTS - first;
    Lanes lanes = {left < W ? (int) left : W};
    ALL {
        const int64_t lane = first + (l < lanes.live ? l : 0);
        lanes.draw[l] = lane / SUBJECTS, lanes.subject[l] = lane % SUBJECTS;
    }
    return lanes;
}

/* Describes segment i, and adds to y the jump that comes before it. */
static void enter(const Call *c, const Lanes *from, int64_t i, Segment *s, Row *restrict y) {
    const Lanes lanes = *from;
    const int64_t interval = i / c->segments, part = i % c->segments;
    s->first = part * c->steps, s->total = c->segments * c->steps;
    s->grading = c->gradings[interval > 0];
    EACH(j, 1) {
        const instant *time = c->time + AT(c->times, interval, 1, CLOCKS, 1);
        const real a = time[0], b = time[CLOCKS], low = a < b ? a : b, high = a < b ? b : a;
        const real margin = EPSILON * (-low > high ? -low : high);
        s->start[l] = a, s->gap[l] = b - a, s->low[l] = low + margin, s->high[l] = high - margin;
    }
    if (c->jumps && !part) EACH(j, N) y[j][l] += c->jump[STATE(c->jumps, interval)];
}

static inline void stage_time(const Segment *s, const Step *step, real node, real *restrict t) {
    if (USES_TIME) ALL {
        const real raw = step->t[l] + node * step->h[l], late = raw < s->low[l] ? s->low[l] : raw;
        t[l] = late > s->high[l] ? s->high[l] : late;
    }
}

/* Advances y by step n of a segment, leaving in step what its reverse needs. */
static void advance(int w, const Segment *segment, int64_t n, Row *restrict y, Row *restrict p,
                    Step *restrict step) {
    double from = (segment->first + n) / segment->total;
    double to = (segment->first + n + 1) / segment->total;
    if (segment->grading != 1) from = pow(from, segment->grading), to = pow(to, segment->grading);
    const real share = from, width = to - from;
    Row t, h, k[STAGES][N];
    if ($idle) memset(k, 0, sizeof k);
    ALL step->t[l] = segment->start[l] + segment->gap[l] * share;
    ALL step->h[l] = h[l] = segment->gap[l] * width;
#if IMPLICIT
    Row change[N] = {{0}};
#endif
    _Pragma("GCC unroll $unroll") for (int s = 0; s < STAGES; s++) {
        EACH(j, N) {
            real slope = -0.0;
            _Pragma("GCC unroll 4") for (int r = 0; r < STAGES - 1; r++)
                if (REACH[s][r] != 0) slope += REACH[s][r] * k[r][j][l];
            step->at[s][j][l] = s ? y[j][l] + h[l] * slope : y[j][l];
        }
        stage_time(segment, step, NODES[s], t);
        field(w, t, step->at[s], p, k[s]);
#if IMPLICIT
        if (!s) invert(w, t, y, p, h, step->inverse);
        if (!s && USES_TIME) {
            stage_time(segment, step, PROBE, t);
            field(w, t, y, p, change);
            EACH(j, N) change[j][l] = (change[j][l] - k[0][j][l]) / PROBE;
        }
        Row total[N];
        EACH(j, N) total[j][l] = k[s][j][l] + DRIFT[s] * change[j][l], k[s][j][l] = 0;
        for (int r = 0; r < s; r++) EACH(j, N) total[j][l] += CARRY[s][r] * k[r][j][l];
        for (int i = 0; i < N; i++)
            EACH(j, N) k[s][j][l] += step->inverse[j][i][l] * (GAMMA * total[i][l]);
        memcpy(step->k[s], k[s], sizeof total);
#endif
    }
    EACH(j, N) {
        real slope = -0.0;
        _Pragma("GCC unroll 4") for (int s = 0; s < STAGES; s++)
            if (WEIGHTS[s] != 0) slope += WEIGHTS[s] * k[s][j][l];
        y[j][l] += h[l] * slope;
    }
}

/* Takes g, the gradient for the state, back through a step, and adds to gp. */
static void reverse(int w, const Segment *segment, Step *restrict step, Row *restrict p,
                    Row *restrict g, Row *restrict gp) {
    Row t, gk[STAGES][N], gy[N] = {{0}};
    for (int s = 0; s < STAGES; s++) EACH(j, N) gk[s][j][l] = WEIGHTS[s] * step->h[l] * g[j][l];
#if IMPLICIT
    Row change[N] = {{0}};
#endif
    _Pragma("GCC unroll $unroll") for (int s = STAGES - 1; s >= 0; s--) {
#if IMPLICIT
        Row total[N] = {{0}};
        for (int i = 0; i < N; i++)
            EACH(j, N) total[j][l] += step->inverse[i][j][l] * (GAMMA * gk[s][i][l]);
        for (int r = 0; r < s; r++) EACH(j, N) gk[r][j][l] += CARRY[s][r] * total[j][l];
        EACH(j, N) change[j][l] += USES_TIME * DRIFT[s] / PROBE * total[j][l];
        EACH(j, N) gk[s][j][l] = total[j][l] - (s ? 0 : change[j][l]), total[j][l] *= step->h[l];
        stage_time(segment, step, 0, t);
        curvature(w, t, step->at[0], p, total, step->k[s], gy, gp);
        EACH(j, N) g[j][l] += gy[j][l];
        if (!s && USES_TIME) {
            stage_time(segment, step, PROBE, t);
            pullback(w, t, step->at[0], p, change, gy, gp);
            EACH(j, N) g[j][l] += gy[j][l];
        }
#endif
        stage_time(segment, step, NODES[s], t);
        pullback(w, t, step->at[s], p, gk[s], gy, gp);
        EACH(j, N) g[j][l] += gy[j][l];
        for (int r = 0; r < s; r++)
            if (REACH[s][r] != 0) EACH(j, N) gk[r][j][l] += REACH[s][r] * step->h[l] * gy[j][l];
    }
}

/* Both return 1 if memory runs out. */
EXPORT int solve(const Call *c) {
    const int64_t count = (c->times - 1) * c->segments;
    Row *p = malloc(M * sizeof(Row) + sizeof(Step));
    if (!p) return 1;
    for (int64_t b = 0; b < c->draws * SUBJECTS; b += W) {
        const Lanes lanes = lanes_from(c, b);
        Segment segment;
        Row y[N];
        $load
        memcpy(y, p, sizeof y);
        for (int64_t i = 0;; i++) {
            LIVE(j, N) c->path[STATE(count + 1, i)] = y[j][l];
            if (i == count) break;
            enter(c, &lanes, i, &segment, y);
            for (int64_t n = 0; n < c->steps; n++)
                advance(lanes.live, &segment, n, y, p, (Step *) (p + M));
        }
    }
    free(p);
    return 0;
}

/* Solves each segment again from its saved start, last segment first, and then reverses it. */
EXPORT int adjoint(const Call *c, const state *cotangent, state *jumps, void **out) {
    const int64_t count = (c->times - 1) * c->segments;
    Row *p = malloc(2 * M * sizeof(Row) + c->steps * sizeof(Step));
    if (!p) return 1;
    Row *gp = p + M;
    Step *history = (Step *) (gp + M);
    for (int64_t b = 0; b < c->draws * SUBJECTS; b += W) {
        const Lanes lanes = lanes_from(c, b);
        Segment segment;
        Row y[N], g[N] = {{0}};
        $load
        memset(gp, 0, M * sizeof(Row));
        for (int64_t i = count - 1;; i--) {
            LIVE(j, N) g[j][l] += cotangent[STATE(count + 1, i + 1)];
            if (i < 0) break;
            EACH(j, N) y[j][l] = c->path[STATE(count + 1, i)];
            enter(c, &lanes, i, &segment, y);
            for (int64_t n = 0; n < c->steps; n++)
                advance(lanes.live, &segment, n, y, p, history + n);
            for (int64_t n = c->steps - 1; n >= 0; n--)
                reverse(lanes.live, &segment, history + n, p, g, gp);
            if (c->jumps && i % c->segments == 0)
                LIVE(j, N) jumps[STATE(c->jumps, i / c->segments)] = g[j][l];
        }
        memcpy(gp, g, sizeof g);
        $store
    }
    free(p);
    return 0;
}
""")
