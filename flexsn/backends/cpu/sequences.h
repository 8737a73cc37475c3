// Products of whole sequences of spikes, which go by events. event_products.py calls them, and
// so does event_convolutions.py, whose rows are the patches of images.
//
// The including file has included products.h and threads.h.

INLINE char *aligned(char *block) { return block + (-(uintptr_t)block & 63); }

// How a window moves along one dimension of an image.
typedef struct {
    int64_t size, window, stride, padding, places;
} Sweep;

// Its rows are dense, and its strides count elements. If it has channels, then each step is an
// image with the channels last, and each row is what a window covers at one of its places.
typedef struct {
    const REAL *data;
    int64_t steps, rows, width, time_stride, row_stride, channels;
    Sweep down, across;
} Sequence;

// Copies the columns of a patch from `start` to `stop`, with zeros where it overhangs the image.
INLINE void copy_patch(REAL *to, const Sequence *s, const REAL *image, int64_t place, int64_t start, int64_t stop) {
    int64_t top = place / s->across.places * s->down.stride - s->down.padding;
    int64_t left = (place % s->across.places * s->across.stride - s->across.padding) * s->channels;
    int64_t run = s->across.window * s->channels, line = s->across.size * s->channels;
    if (top < 0 || left < 0 || top + s->down.window > s->down.size || left + run > line)
        memset(to, 0, (stop - start) * sizeof(REAL));
    for (int64_t i = MAX(-top, 0); i < MIN(s->down.window, s->down.size - top); i++) {
        int64_t first = MAX(MAX(-left, 0), start - i * run), end = MIN(MIN(run, line - left), stop - i * run);
        if (first < end)
            memcpy(to + i * run + first - start, image + (top + i) * line + left + first, (end - first) * sizeof(REAL));
    }
}

// Some columns of a row, whose index counts the rows of all steps. A patch is copied to `room`.
INLINE const REAL *row_of(const Sequence *s, int64_t index, int64_t start, int64_t stop, REAL *room) {
    const REAL *step = s->data + index / s->rows * s->time_stride;
    if (!s->channels) return step + index % s->rows * s->row_stride + start;
    copy_patch(room, s, step, index % s->rows, start, stop);
    return room;
}

#define PATCHES 64  // So many are multiplied at a time.

typedef struct {
    REAL *out;
    const Sequence *spikes;
    const Packed *weight;
    const REAL *bias;  // It may be null.
} Spread;

static int spread_share(const void *task, int64_t share, int64_t shares) {
    const Spread *s = task;
    const Sequence *spikes = s->spikes;
    int64_t outer = s->weight->outer, all = spikes->steps * spikes->rows, end = all * (share + 1) / shares;
    int64_t width = spikes->width, patches = spikes->channels ? PATCHES : 0;
    char *memory = malloc(events_bytes(width) + patches * width * sizeof(REAL) + 64);
    if (!memory) return 1;
    Events events = events_in(aligned(memory), width);
    REAL *room = (REAL *)(aligned(memory) + events_bytes(width));
    for (int64_t first = all * share / shares, rows; first < end; first += rows) {
        rows = MIN(end - first, patches ? patches : spikes->rows - first % spikes->rows);
        const REAL *top = row_of(spikes, first, 0, width, room);
        for (int64_t r = 1; r < MIN(rows, patches); r++) row_of(spikes, first + r, 0, width, room + r * width);
        REAL *out = s->out + first * outer;
        multiply(out, outer, top, patches ? width : spikes->row_stride, rows, s->weight, &events);
        for (int64_t r = 0; r < rows && s->bias; r++)
            for (int64_t j = 0; j < outer; j++) out[r * outer + j] += s->bias[j];
    }
    free(memory);
    return 0;
}

// out = spikes @ weight + bias. The result is not zero if memory ran out.
EXPORT int spread(REAL *out, const Sequence *spikes, const Packed *weight, const REAL *bias, int threads) {
    return in_parallel(spread_share, &(Spread){out, spikes, weight, bias}, threads);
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
    int64_t patch = c->spikes->channels ? width : 0;
    REAL *room = malloc(CHUNK * patch * sizeof(REAL) + (2 * width + LANES) * sizeof(int32_t) + width * CHUNK);
    if (!room) return 1;
    int32_t *counts = (int32_t *)(room + CHUNK * patch), *events = counts + width;
    Columns columns = {width, counts, (uint8_t *)(events + width + LANES)};
    int failed = 0;
    memset(c->out + start * outer, 0, width * outer * sizeof(REAL));
    for (int64_t first = 0; first < rows && !failed; first += CHUNK) {
        int64_t size = MIN(CHUNK, rows - first);
        const REAL *values = c->values + first * outer;
        failed |= times_zero(values, size * outer) != 0;  // This also brings them into the cache.
        memset(counts, 0, width * sizeof(int32_t));
        for (int64_t r = 0; r < size; r++)
            columns.starts[r] = row_of(c->spikes, first + r, start, start + width, room + r * patch);
        for (int64_t r = 0; r < size; r++) {
            for (int64_t k = patch; k < width; k += 16) __builtin_prefetch(columns.starts[MIN(r + 4, size - 1)] + k);
            for (int64_t e = 0, n = list_events(events, columns.starts[r], width); e < n; e++)
                columns.rows[events[e] * CHUNK + counts[events[e]]++] = r;
        }
        add_chunk(c->out + start * outer, &columns, values, outer);
    }
    free(room);
    return failed;
}

// out = spikes.T @ values, for a weight's gradient. Each thread has some rows of `out`, and adds
// in order. The result is not zero if memory ran out, or a value is not finite.
EXPORT int collect(REAL *out, const Sequence *spikes, const REAL *values, int64_t outer, int threads) {
    return in_parallel(collect_share, &(Collect){out, spikes, values, outer}, threads);
}
