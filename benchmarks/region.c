/* The region benchmark in C, with eight runs to a vector and all in registers: the limit for region.py.
   It has no test of stationarity, no watch for stalls and no forecast. It needs GCC or Clang. */
#include <math.h>

#define LANES 8
#define QUEUE 256 /* runs that a thread takes at a time */
typedef double reals __attribute__((vector_size(8 * LANES)));
typedef long long wholes __attribute__((vector_size(8 * LANES)));

static inline reals where(wholes mask, reals a, reals b) {
    return (reals)((mask & (wholes)a) | (~mask & (wholes)b));
}

/* tanh x = t / (t + 2) with t = expm1(2x). With 2x = k log 2 + r, that is 2^k expm1(r) + 2^k - 1. */
static inline reals tanh_of(reals x) {
    const reals zero = {0};
    const double shift = 0x1.8p52; /* adding it rounds to a whole number, which the last bits then hold */
    x = 2 * where(x > 20, zero + 20, where(x < -20, zero - 20, x));
    reals shifted = x * M_LOG2E + shift;
    reals k = shifted - shift;
    reals r = x - k * 0x1.62e42feep-1 - k * 0x1.a39ef35793c76p-33;
    reals series = zero + 1;
#pragma GCC unroll 12
    for (int n = 13; n > 1; n--) series = 1 + series * (r * (1.0 / n));
    reals power = (reals)(((wholes)shifted + 1023) << 52);
    reals t = power * r * series + (power - 1);
    return t / (t + 2);
}

static inline void gradient(const reals *w, reals *g) {
    reals a = tanh_of(w[0]), b = tanh_of(w[1]), y = tanh_of(w[2]), z = tanh_of(w[3]);
    g[0] = w[0] + y;
    g[1] = w[1] + 0.9 * z;
    g[2] = w[2] - a + 0.8 * z;
    g[3] = w[3] - 0.9 * b - 0.8 * y;
}

static inline reals dot(const reals *a, const reals *b) {
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3];
}

static inline void step(reals rate, reals tau, reals *w, reals *g, reals m[4][4]) {
    static const int owner[4] = {0, 0, 1, 2};
    reals s[4], next[4];
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
        reals skew = {0};
        for (int j = 0; j < 4; j++)
            if (owner[i] != owner[j]) skew += (m[i][j] - m[j][i]) * g[j];
        s[i] = -rate * (g[i] - tau * 0.5 * skew);
        w[i] += s[i];
    }
    gradient(w, next);
    reals scale = 1 / dot(s, s);
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
        reals miss = (next[i] - g[i] - dot(m[i], s)) * scale;
        for (int j = 0; j < 4; j++) m[i][j] += miss * s[j];
        g[i] = next[i];
    }
}

void region(int runs, const double *rates, const double *taus, const double *starts, double tol,
            int max_steps, int *steps) {
#pragma omp parallel for schedule(dynamic)
    for (int first = 0; first < runs; first += QUEUE) {
        int waiting = first, last = first + QUEUE < runs ? first + QUEUE : runs;
        reals rate = {0}, tau = {0}, ceiling = {0}, w[4] = {{0}}, g[4] = {{0}}, m[4][4] = {{{0}}};
        wholes run = (wholes){0} - 1, count = {0}, running = {0};
        for (;;) {
            /* A lane whose run has ended hands in its count, and loads the next. */
            wholes fresh = {0};
            int busy = 0;
            for (int lane = 0; lane < LANES; lane++) {
                if (!running[lane]) {
                    if (run[lane] >= 0) steps[run[lane]] = count[lane];
                    run[lane] = waiting < last ? waiting++ : -1;
                    if (run[lane] < 0) continue;
                    fresh[lane] = -1;
                    rate[lane] = rates[run[lane]];
                    tau[lane] = taus[run[lane]];
                    for (int i = 0; i < 4; i++) w[i][lane] = starts[4 * run[lane] + i];
                }
                busy = 1;
            }
            if (!busy) break;
            const reals zero = {0};
            for (int i = 0; i < 4; i++)
                for (int j = 0; j < 4; j++) m[i][j] = where(fresh, zero, m[i][j]);
            gradient(w, g);
            reals squared = dot(g, g);
            ceiling = where(fresh, 1e16 * where(squared > 1, squared, zero + 1), ceiling);
            count &= ~fresh;
            running |= fresh;
            for (int burst = 0; burst < 32; burst++) {
                squared = dot(g, g);
                running &= (count < max_steps) & (squared > tol * tol) & (squared <= ceiling);
                count -= running;
                step(rate, tau, w, g, m);
            }
        }
    }
}
