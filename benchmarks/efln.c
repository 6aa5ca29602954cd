/* EFLN-ISR at P = 7, N = 2 in vectorised C: the taps padded to one 8-lane vector, weights in registers,
   sines and cosines computed once a sample and eight at a time, and a vector exponential. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef double lanes __attribute__((vector_size(64)));
typedef int64_t bits __attribute__((vector_size(64)));
enum { WIDTH = 8, CHUNK = 128, ROWS = 5 };
static const double ROUNDER = 0x1.8p52;

static inline lanes load(const double *from) { lanes v; memcpy(&v, from, sizeof v); return v; }
static inline void store(double *to, lanes v) { memcpy(to, &v, sizeof v); }

static inline double total(lanes v)
{
    v += __builtin_shuffle(v, (bits){4, 5, 6, 7, 0, 1, 2, 3});
    v += __builtin_shuffle(v, (bits){2, 3, 0, 1, 6, 7, 4, 5});
    return v[0] + v[1];
}

static inline lanes exponential(lanes x)
{
    const lanes rounded = x * M_LOG2E + (ROUNDER + 1023), k = rounded - (ROUNDER + 1023);
    const lanes r = x - k * 0.693145751953125 - k * 1.42860682030941723212e-6, r2 = r * r, r4 = r2 * r2;
    const lanes low = (1 + r) + r2 * (1. / 2 + r * (1. / 6));
    const lanes middle = (1. / 24 + r * (1. / 120)) + r2 * (1. / 720 + r * (1. / 5040));
    const lanes high = (1. / 40320 + r * (1. / 362880)) + r2 * (1. / 3628800 + r * (1. / 39916800));
    return ((low + r4 * middle) + (r4 * r4) * high) * (lanes)((bits)rounded << 52);
}

static inline void sin_cos_pi(lanes x, lanes *sine, lanes *cosine)
{
    const lanes half = (x * 0.5 - ((x * 0.5 + ROUNDER) - ROUNDER)) * M_PI, square = half * half;
    lanes s = {0}, c = {0};
#pragma GCC unroll 10
    for (int n = 9; n > 0; n--) {
        s = (1 - s) * square * (1. / (2 * n * (2 * n + 1)));
        c = (1 - c) * square * (1. / (2 * n * (2 * n - 1)));
    }
    s = (1 - s) * half, c = 1 - c;
    *sine = 2 * s * c, *cosine = (c - s) * (c + s);
}

/* `count` is a multiple of CHUNK. */
void efln_isr(const double *u, const double *d, double *estimate, long count, double mu, double lam)
{
    double lines[ROWS][WIDTH + CHUNK] = {{0}}, q = 0;
    const lanes mask = {0, 1, 1, 1, 1, 1, 1, 1};
    lanes w0 = {0}, w1 = {0}, w2 = {0}, w3 = {0}, w4 = {0};
    for (int i = 0; i < WIDTH; i++) lines[2][i] = lines[4][i] = 1;
    for (long start = 0; start < count; start += CHUNK) {
        for (int i = 0; i < CHUNK; i += WIDTH) {
            lanes x = load(u + start + i), s, c;
            sin_cos_pi(x, &s, &c);
            store(lines[0] + WIDTH + i, x), store(lines[1] + WIDTH + i, s), store(lines[2] + WIDTH + i, c);
            store(lines[3] + WIDTH + i, 2 * s * c), store(lines[4] + WIDTH + i, (c - s) * (c + s));
        }
        for (int i = 1; i <= CHUNK; i++) {
            const lanes x = load(lines[0] + i) * mask, size = (lanes)((bits)x & INT64_MAX);
            const lanes g1 = load(lines[1] + i), g2 = load(lines[2] + i);
            const lanes g3 = load(lines[3] + i), g4 = load(lines[4] + i);
            const lanes envelope = exponential(-q * size), waves = (w1 * g1 + w2 * g2) + (w3 * g3 + w4 * g4);
            const double y = total(w0 * x + envelope * waves), e = d[start + i - 1] - y;
            const double spread = 1 + (lam * e * e) * (e * e), step = sqrt(spread) * (mu * e / (spread * spread));
            const lanes scale = step * (envelope * mask);
            q -= step * total(envelope * (waves * size));
            w0 += step * x, w1 += scale * g1, w2 += scale * g2, w3 += scale * g3, w4 += scale * g4;
            estimate[start + i - 1] = y;
        }
        for (int row = 0; row < ROWS; row++) store(lines[row], load(lines[row] + CHUNK));
    }
}
