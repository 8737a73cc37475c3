// Products of rows with a weight. While few elements of the rows are not zero, only the weight's
// rows for those are added. Both ways add in the same order, so they give the same sums.
//
// The including file defines REAL, VEC and WIDEST.
#include <string.h>
#include "vector.h"

#define JOINED(a, b) a##b
#define FOR_TYPE(name, type) JOINED(name, type)
#define FMA FOR_TYPE(fma_, VEC)
#define LOAD(pointer) FOR_TYPE(load_, VEC)((const char *)(pointer), 0)
#define STORE(pointer, value) FOR_TYPE(store_, VEC)((char *)(pointer), 0, value)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); i++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

#define VECTORS 4  // Across a panel of the weight.
#define PANEL (VECTORS * LANES)
#define TILE_ROWS 6
#if AVX512 || defined(__aarch64__)  // They have 32 registers.
#define TILE_VECTORS 4
#else
#define TILE_VECTORS 2
#endif
#define SPARSE_SHARE 0.3

// A weight as panels of columns, each with its rows one after the other.
typedef struct {
    REAL *panels;
    int64_t inner, outer;
    int64_t finite;  // Zero times anything else is not zero, and cannot be skipped.
} Packed;

INLINE int64_t panels_of(int64_t outer) { return (outer + PANEL - 1) / PANEL; }
INLINE int64_t packed_elements(int64_t inner, int64_t outer) { return panels_of(outer) * PANEL * inner; }

// Zero, unless one of the values is not finite.
INLINE REAL times_zero(const REAL *values, int64_t count) {
    VEC sums = {0};
    REAL sum = 0;
    int64_t i = 0;
    for (; i + 2 * LANES <= count; i += 2 * LANES) sums += LOAD(values + i) * 0 + LOAD(values + i + LANES) * 0;
    for (; i < count; i++) sum += values[i] * 0;
    for (int lane = 0; lane < LANES; lane++) sum += sums[lane];
    return sum;
}

// Lanes of the first or the second halves of two vectors, in turns.
INLINE VEC interleaved(VEC a, VEC b, int half) {
    VEC mixed;
    UNROLLED(i, LANES) mixed[i] = (i & 1 ? b : a)[half * LANES / 2 + i / 2];
    return mixed;
}

// Copies a square of LANES by LANES elements, whose columns lie `stride` apart, to rows of a panel.
INLINE void transpose(REAL *to, const REAL *from, int64_t stride) {
    VEC now[LANES], next[LANES];
    UNROLLED(v, LANES) now[v] = LOAD(from + v * stride);
    UNROLLED(round, __builtin_ctz(LANES)) {
        UNROLLED(v, LANES / 2) {
            next[2 * v] = interleaved(now[v], now[v + LANES / 2], 0);
            next[2 * v + 1] = interleaved(now[v], now[v + LANES / 2], 1);
        }
        UNROLLED(v, LANES) now[v] = next[v];
    }
    UNROLLED(v, LANES) STORE(to + v * PANEL, now[v]);
}

// Fills one panel, and tells whether all of it is finite. Strides count elements.
static int pack(const Packed *w, int64_t panel, const REAL *weight, int64_t row_stride, int64_t stride) {
    int64_t inner = w->inner, columns = MIN(PANEL, w->outer - panel * PANEL), k = 0;
    REAL *to = w->panels + panel * PANEL * inner;
    const REAL *from = weight + panel * PANEL * stride;
    if (columns < PANEL) memset(to, 0, inner * PANEL * sizeof(REAL));
    if (stride != 1 && row_stride == 1) {
        int64_t j = 0;
        k = inner / LANES * LANES;
        for (; j + LANES <= columns; j += LANES)
            for (int64_t i = 0; i < k; i += LANES) transpose(to + i * PANEL + j, from + i + j * stride, stride);
        for (; j < columns; j++)
            for (int64_t i = 0; i < k; i++) to[i * PANEL + j] = from[i + j * stride];
    }
    for (; k < inner; k++) {
        if (stride == 1 && columns == PANEL) memcpy(to + k * PANEL, from + k * row_stride, PANEL * sizeof(REAL));
        else if (stride == 1) memcpy(to + k * PANEL, from + k * row_stride, columns * sizeof(REAL));
        else for (int64_t j = 0; j < columns; j++) to[k * PANEL + j] = from[k * row_stride + j * stride];
    }
    return times_zero(to, inner * PANEL) == 0;
}

// Lists the positions of the elements that are not zero, and gives their number. The list needs
// room for a vector more than the row has.
INLINE int64_t list_events(int32_t *events, const REAL *row, int64_t inner) {
    int64_t count = 0, k = 0;
#if AVX512  // Spikes are random, so a branch on them would mostly be guessed wrong.
    for (i32 positions = EACH_LANE(i32, i), found; k + LANES <= inner; k += LANES, positions += LANES) {
        uint32_t bits;
        __asm__("vpmovd2m %2, %%k1\n\tvpcompressd %3, %0%{%%k1%}%{z%}\n\tkmovw %%k1, %1"
                : "=v"(found), "=r"(bits)
                : "v"(FOR_TYPE(mask_of_, VEC)(LOAD(row + k) != 0)), "v"(positions)
                : "k1");
        store_i32((char *)events, count, found);
        count += __builtin_popcount(bits);
    }
#else
    for (; k + 64 <= inner; k += 64) {
        uint64_t bits = 0;
        for (int i = 0; i < 64; i += LANES)
            bits |= (uint64_t)bits_of(FOR_TYPE(mask_of_, VEC)(LOAD(row + k + i) != 0)) << i;
        for (; bits; bits &= bits - 1) events[count++] = k + __builtin_ctzll(bits);
    }
#endif
    for (; k < inner; k++) events[count] = k, count += row[k] != 0;
    return count;
}

#define LISTED_ROWS 512
#define LISTED_EVENTS 16384  // A further row is listed while there are fewer.

// The events of several rows. Those of row r lie between `ends[r]` and `ends[r + 1]`.
typedef struct {
    int32_t *ends, *positions;
    REAL *values;
    double share;  // A row with a larger share of events is multiplied as a dense one.
} Events;

// The memory that `events_in` needs for rows of some width. It is a whole number of cache lines.
INLINE int64_t events_bytes(int64_t inner) {
    int64_t bytes = (LISTED_EVENTS + inner + LANES) * (sizeof(REAL) + sizeof(int32_t));
    return (bytes + (LISTED_ROWS + 1) * sizeof(int32_t) + 63) / 64 * 64;
}

INLINE Events events_in(char *memory, int64_t inner) {
    int32_t *ends = (int32_t *)((REAL *)memory + LISTED_EVENTS + inner + LANES);
    return (Events){ends, ends + LISTED_ROWS + 1, (REAL *)memory, SPARSE_SHARE};
}

// Lists rows until there is no room, or one has too many events, and gives their number.
static int64_t list_rows(const Events *events, const REAL *a, int64_t stride, int64_t rows, int64_t inner) {
    int64_t r = 0, end = events->ends[0] = 0;
    for (; r < MIN(rows, LISTED_ROWS) && end < LISTED_EVENTS; a += stride) {
        int64_t count = list_events(events->positions + end, a, inner);
        if (count > events->share * inner) break;
        for (; count--; end++) events->values[end] = a[events->positions[end]];
        events->ends[++r] = end;
    }
    return r;
}

INLINE void store_sum(REAL *out, int64_t column, int64_t outer, VEC sum) {
    if (column + LANES <= outer) STORE(out + column, sum);
    else for (int64_t lane = 0; column + lane < outer; lane++) out[column + lane] = sum[lane];
}

// All rows take these vectors of columns before any takes the next, so that they stay in the cache.
INLINE void add_events(REAL *out, int64_t out_stride, const Events *events, int64_t rows,
                       const Packed *w, int64_t start, int vectors) {
    const REAL *first = w->panels + start * w->inner;
    for (int64_t r = 0, inner = w->inner, outer = w->outer; r < rows; r++, out += out_stride) {
        VEC sums[2 * VECTORS] = {0};
        for (int64_t e = events->ends[r], end = events->ends[r + 1]; e < end; e++) {
            const REAL *line = first + events->positions[e] * PANEL;
            VEC value = SPLAT(VEC, events->values[e]);
            UNROLLED(v, vectors)
                sums[v] = FMA(value, LOAD(line + v / VECTORS * inner * PANEL + v % VECTORS * LANES), sums[v]);
        }
        UNROLLED(v, vectors) store_sum(out, start + v * LANES, outer, sums[v]);
    }
}

// The rows of `a` lie `stride` elements apart, and its columns `step` elements.
INLINE void dense_tile(REAL *out, int64_t out_stride, const REAL *a, int64_t stride, int64_t step,
                       const Packed *w, int64_t start, int rows) {
    VEC sums[TILE_ROWS][TILE_VECTORS] = {0};
    const REAL *line = w->panels + start / PANEL * PANEL * w->inner + start % PANEL;
    for (int64_t k = 0; k < w->inner; k++, line += PANEL, a += step) {
        VEC weights[TILE_VECTORS];
        UNROLLED(v, TILE_VECTORS) weights[v] = LOAD(line + v * LANES);
        UNROLLED(r, rows) {
            VEC value = SPLAT(VEC, a[r * stride]);
            UNROLLED(v, TILE_VECTORS) sums[r][v] = FMA(value, weights[v], sums[r][v]);
        }
    }
    UNROLLED(r, rows) UNROLLED(v, TILE_VECTORS)
        store_sum(out + r * out_stride, start + v * LANES, w->outer, sums[r][v]);
}

#define TILE(count) dense_tile(out + r * out_stride, out_stride, a + r * stride, stride, step, w, start, count)

static void dense_rows(REAL *out, int64_t out_stride, const REAL *a, int64_t stride, int64_t step,
                       int64_t rows, const Packed *w) {
    for (int64_t start = 0; start < w->outer; start += TILE_VECTORS * LANES) {
        int64_t r = 0;
        // A tile of few rows waits for its own sums, so two of four are better than six and two.
        for (; r + TILE_ROWS <= rows && rows - r != 8; r += TILE_ROWS) TILE(TILE_ROWS);
        for (; r + 4 <= rows; r += 4) TILE(4);
        for (; r < rows; r++) TILE(1);
    }
}

#define DENSE_ROWS 32  // After a row with too many events, so many are not looked at.

#define ADD_EVENTS(vectors) add_events(out, out_stride, events, done, w, start, vectors)

// out = a @ w.
static void multiply(REAL *out, int64_t out_stride, const REAL *a, int64_t stride, int64_t rows,
                     const Packed *w, const Events *events) {
    for (int64_t done; rows; rows -= done, a += done * stride, out += done * out_stride) {
        int64_t start = 0;
        if (!(done = w->finite ? list_rows(events, a, stride, rows, w->inner) : 0)) {
            dense_rows(out, out_stride, a, stride, 1, done = MIN(rows, DENSE_ROWS), w);
            continue;
        }
        for (; start + PANEL < w->outer; start += 2 * PANEL) ADD_EVENTS(2 * VECTORS);
        if (start + 2 * LANES < w->outer) ADD_EVENTS(VECTORS);
        else if (start < w->outer) ADD_EVENTS(2);
    }
}
