/* EFLN-ISR at P = 7, N = 2 in vectorised C: the taps padded to eight, in the processor's widest vectors,
   weights in registers, sines and cosines computed once a sample and a vector at a time, and a vector exponential. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __AVX512F__
#define LANES 8
#else
#define LANES 4
#endif
typedef double lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t bits __attribute__((vector_size(8 * LANES)));
enum { WIDTH = 8, PARTS = WIDTH / LANES, CHUNK = 128, ROWS = 5 };
static const double ROUNDER = 0x1.8p52;

static inline lanes load(const double *from) { lanes v; memcpy(&v, from, sizeof v); return v; }
static inline void store(double *to, lanes v) { memcpy(to, &v, sizeof v); }

static inline double total(lanes v)
{
#if LANES == 8
    v += __builtin_shuffle(v, (bits){4, 5, 6, 7, 0, 1, 2, 3});
    v += __builtin_shuffle(v, (bits){2, 3, 0, 1, 6, 7, 4, 5});
#else
    v += __builtin_shuffle(v, (bits){2, 3, 0, 1});
#endif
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
    static const double masks[WIDTH] = {0, 1, 1, 1, 1, 1, 1, 1};
    lanes w[PARTS][ROWS] = {{{0}}};
    for (int i = 0; i < WIDTH; i++) lines[2][i] = lines[4][i] = 1;
    for (long start = 0; start < count; start += CHUNK) {
        for (int i = 0; i < CHUNK; i += LANES) {
            lanes x = load(u + start + i), s, c;
            sin_cos_pi(x, &s, &c);
            store(lines[0] + WIDTH + i, x), store(lines[1] + WIDTH + i, s), store(lines[2] + WIDTH + i, c);
            store(lines[3] + WIDTH + i, 2 * s * c), store(lines[4] + WIDTH + i, (c - s) * (c + s));
        }
        for (int i = 1; i <= CHUNK; i++) {
            lanes g[PARTS][ROWS], envelope[PARTS], output = {0}, minus_slope = {0};
#pragma GCC unroll 2
            for (int p = 0; p < PARTS; p++) {
                for (int row = 0; row < ROWS; row++) g[p][row] = load(lines[row] + i + p * LANES);
                g[p][0] *= load(masks + p * LANES);
                const lanes size = (lanes)((bits)g[p][0] & INT64_MAX);
                const lanes waves = (w[p][1] * g[p][1] + w[p][2] * g[p][2]) + (w[p][3] * g[p][3] + w[p][4] * g[p][4]);
                envelope[p] = exponential(-q * size);
                output += w[p][0] * g[p][0], output += envelope[p] * waves;
                minus_slope += envelope[p] * (waves * size);
            }
            const double y = total(output), e = d[start + i - 1] - y;
            const double spread = 1 + (lam * e * e) * (e * e), step = sqrt(spread) * (mu * e / (spread * spread));
            q -= step * total(minus_slope);
#pragma GCC unroll 2
            for (int p = 0; p < PARTS; p++) {
                const lanes scale = step * (envelope[p] * load(masks + p * LANES));
                w[p][0] += step * g[p][0];
                for (int row = 1; row < ROWS; row++) w[p][row] += scale * g[p][row];
            }
            estimate[start + i - 1] = y;
        }
        for (int row = 0; row < ROWS; row++) memcpy(lines[row], lines[row] + CHUNK, sizeof(double[WIDTH]));
    }
}
