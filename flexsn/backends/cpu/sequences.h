// Products of whole sequences of spikes, which go by events. event_products.py calls them.
//
// The including file has included products.h and threads.h.

INLINE char *aligned(char *block) { return block + (-(uintptr_t)block & 63); }

// Its rows are dense, and its strides count elements.
typedef struct {
    const REAL *data;
    int64_t steps, rows, width, time_stride, row_stride;
} Sequence;

// The index counts the rows of all steps.
INLINE const REAL *row_of(const Sequence *s, int64_t index) {
    return s->data + index / s->rows * s->time_stride + index % s->rows * s->row_stride;
}

typedef struct {
    REAL *out;
    const Sequence *spikes;
    const Packed *weight;
    char *lists;  // Room for each share's events.
} Spread;

static int spread_share(const void *task, int64_t share, int64_t shares) {
    const Spread *s = task;
    const Sequence *spikes = s->spikes;
    int64_t outer = s->weight->outer, all = spikes->steps * spikes->rows, end = all * (share + 1) / shares;
    Events events = events_in(s->lists + share * events_bytes(spikes->width), spikes->width);
    for (int64_t first = all * share / shares, rows; first < end; first += rows) {
        rows = MIN(end - first, spikes->rows - first % spikes->rows);
        multiply(s->out + first * outer, outer, row_of(spikes, first), spikes->row_stride, rows, s->weight, &events);
    }
    return 0;
}

// out = spikes @ weight. The result is not zero if memory ran out.
EXPORT int spread(REAL *out, const Sequence *spikes, const Packed *weight, int threads) {
    char *memory = malloc(threads * events_bytes(spikes->width) + 64);
    if (!memory) return 1;
    in_parallel(spread_share, &(Spread){out, spikes, weight, aligned(memory)}, threads);
    free(memory);
    return 0;
}

#define CHUNK 256  // Rows, whose positions fit a byte.

// The events in a chunk of rows, by their columns. Each column has room for one in every row.
typedef struct {
    int64_t width;
    int32_t *counts;
    uint8_t *rows;
    const REAL *starts[CHUNK];  // Of each row's spikes.
} Columns;

// For each column of spikes, adds some vectors of the values in the rows of its events to its sums.
INLINE void add_rows(REAL *sums, const Columns *columns, const REAL *values, int64_t outer, int vectors) {
    for (int64_t k = 0; k < columns->width; k++, sums += outer) {
        const uint8_t *rows = columns->rows + k * CHUNK;
        int count = columns->counts[k];
        if (!count) continue;
        VEC parts[8];
        UNROLLED(v, vectors) parts[v] = LOAD(sums + v * LANES);
        for (int e = 0; e < count; e++) {
            VEC spike = SPLAT(VEC, columns->starts[rows[e]][k]);
            UNROLLED(v, vectors) parts[v] = FMA(spike, LOAD(values + rows[e] * outer + v * LANES), parts[v]);
        }
        UNROLLED(v, vectors) STORE(sums + v * LANES, parts[v]);
    }
}

// All columns of spikes take some columns of the values before the next, which then stay in the cache.
static void add_chunk(REAL *sums, const Columns *columns, const REAL *values, int64_t outer) {
    int64_t j = 0;
    for (; j + 8 * LANES <= outer; j += 8 * LANES) add_rows(sums + j, columns, values + j, outer, 8);
    for (; j + 4 * LANES <= outer; j += 4 * LANES) add_rows(sums + j, columns, values + j, outer, 4);
    for (; j + LANES <= outer; j += LANES) add_rows(sums + j, columns, values + j, outer, 1);
    for (int64_t k = 0; k < columns->width && j < outer; k++)
        for (int e = 0; e < columns->counts[k]; e++) {
            int64_t row = columns->rows[k * CHUNK + e];
            for (int64_t i = j; i < outer; i++) sums[k * outer + i] += columns->starts[row][k] * values[row * outer + i];
        }
}

typedef struct {
    REAL *out;
    const Sequence *spikes;
    const REAL *values;
    int64_t outer;
} Collect;

static int collect_share(const void *task, int64_t share, int64_t shares) {
    const Collect *c = task;
    int64_t rows = c->spikes->steps * c->spikes->rows, inner = c->spikes->width, outer = c->outer;
    int64_t start = inner * share / shares, width = inner * (share + 1) / shares - start;
    int32_t *counts = malloc((2 * width + LANES) * sizeof(int32_t) + width * CHUNK);
    if (!counts) return 1;
    int32_t *events = counts + width;
    Columns columns = {width, counts, (uint8_t *)(events + width + LANES)};
    int failed = 0;
    memset(c->out + start * outer, 0, width * outer * sizeof(REAL));
    for (int64_t first = 0; first < rows && !failed; first += CHUNK) {
        int64_t size = MIN(CHUNK, rows - first);
        const REAL *values = c->values + first * outer;
        failed |= times_zero(values, size * outer) != 0;  // This also brings them into the cache.
        memset(counts, 0, width * sizeof(int32_t));
        for (int64_t r = 0; r < size; r++) columns.starts[r] = row_of(c->spikes, first + r) + start;
        for (int64_t r = 0; r < size; r++) {
            for (int64_t k = 0; k < width; k += 16) __builtin_prefetch(columns.starts[MIN(r + 4, size - 1)] + k);
            for (int64_t e = 0, n = list_events(events, columns.starts[r], width); e < n; e++)
                columns.rows[events[e] * CHUNK + counts[events[e]]++] = r;
        }
        add_chunk(c->out + start * outer, &columns, values, outer);
    }
    free(counts);
    return failed;
}

// out = spikes.T @ values, for a weight's gradient. Each thread has some rows of `out`, and adds
// in order. The result is not zero if memory ran out, or a value is not finite.
EXPORT int collect(REAL *out, const Sequence *spikes, const REAL *values, int64_t outer, int threads) {
    return in_parallel(collect_share, &(Collect){out, spikes, values, outer}, threads);
}
