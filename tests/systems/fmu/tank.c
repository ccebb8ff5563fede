/* A tank and its pump, as an FMU for Model Exchange in FMI 2 or, with -DFMI3, in FMI 3.
 *
 *     der(h) = (q + leak - a*sqrt(h))/area,   der(q) = min(u, most) - q,   y = 2*h + d*u
 *
 * The limit on u is a state event. With band > 0 it has a hysteresis.
 */
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

enum { H, DER_H, Q, DER_Q, U, LEAK, Y, A, AREA, MOST, D, BAND, COUNT };
typedef struct { double v[COUNT]; bool limited; } Tank;

static double indicator(Tank *t) { return t->v[U] - t->v[MOST] + (t->limited ? t->v[BAND] : 0); }

static void compute(Tank *t) {
    double *v = t->v;
    v[DER_H] = (v[Q] + v[LEAK] - v[A] * sqrt(v[H])) / v[AREA];
    v[DER_Q] = (t->limited ? v[MOST] : v[U]) - v[Q];
    v[Y] = 2 * v[H] + v[D] * v[U];
}

static void *create(void) {
    Tank *t = calloc(1, sizeof *t);
    t->v[H] = 1, t->v[A] = 0.5, t->v[AREA] = 1, t->v[MOST] = 1.5;
    return t;
}

static int get(Tank *t, const unsigned *at, size_t n, double *out) {
    compute(t);
    while (n--) out[n] = t->v[at[n]];
    return 0;
}

static int set(Tank *t, const unsigned *at, size_t n, const double *in) {
    while (n--) t->v[at[n]] = in[n];
    return 0;
}

static const unsigned STATES[] = {H, Q}, RATES[] = {DER_H, DER_Q};
static int rates(Tank *t, double *out) { return t->v[H] < 0 ? 3 : get(t, RATES, 2, out); }

#ifdef FMI3
#define F(name) fmi3##name
void *F(InstantiateModelExchange)() { return create(); }
int F(GetFloat64)(Tank *t, const unsigned *at, size_t n, double *out) { return get(t, at, n, out); }
int F(SetFloat64)(Tank *t, const unsigned *at, size_t n, double *in) { return set(t, at, n, in); }
int F(GetContinuousStateDerivatives)(Tank *t, double *out) { return rates(t, out); }
int F(UpdateDiscreteStates)(Tank *t, bool *again, bool *end, bool *nominal, bool *moved, bool *timed) {
    *again = *end = *nominal = *moved = *timed = false;
    t->limited = indicator(t) > 0;
    return 0;
}
#else
#define F(name) fmi2##name
void *F(Instantiate)() { return create(); }
int F(SetupExperiment)() { return 0; }
int F(GetReal)(Tank *t, const unsigned *at, size_t n, double *out) { return get(t, at, n, out); }
int F(SetReal)(Tank *t, const unsigned *at, size_t n, double *in) { return set(t, at, n, in); }
int F(GetDerivatives)(Tank *t, double *out) { return rates(t, out); }
int F(NewDiscreteStates)(Tank *t, int *flags) {
    memset(flags, 0, 5 * sizeof *flags);
    t->limited = indicator(t) > 0;
    return 0;
}
#endif

void F(FreeInstance)(Tank *t) { free(t); }
int F(GetContinuousStates)(Tank *t, double *x) { return get(t, STATES, 2, x); }
int F(SetContinuousStates)(Tank *t, double *x) { return set(t, STATES, 2, x); }
int F(GetEventIndicators)(Tank *t, double *z) { *z = indicator(t); return 0; }
int F(SetTime)() { return 0; }
int F(EnterInitializationMode)() { return 0; }
int F(ExitInitializationMode)() { return 0; }
int F(EnterEventMode)() { return 0; }
int F(EnterContinuousTimeMode)() { return 0; }
int F(CompletedIntegratorStep)(Tank *t, int unused, char *event, char *end) { return *event = *end = 0; }
int F(Terminate)() { return 0; }
