// Products of whole sequences, which go by events where they can. event_products.py calls them, and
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

// Where a patch lies. It has a `run` of elements from each `line` of the image that it covers.
typedef struct {
    int64_t top, left, run, line;
} Patch;

INLINE Patch patch_at(const Sequence *s, int64_t place) {
    return (Patch){.top = place / s->across.places * s->down.stride - s->down.padding,
                   .left = (place % s->across.places * s->across.stride - s->across.padding) * s->channels,
                   .run = s->across.window * s->channels,
                   .line = s->across.size * s->channels};
}

// Copies the columns of a patch from `start` to `stop`, with zeros where it overhangs the image.
INLINE void copy_patch(REAL *to, const Sequence *s, const REAL *image, int64_t place, int64_t start, int64_t stop) {
    Patch patch = patch_at(s, place);
    int64_t top = patch.top, left = patch.left, run = patch.run, line = patch.line;
    if (top < 0 || left < 0 || top + s->down.window > s->down.size || left + run > line)
        memset(to, 0, (stop - start) * sizeof(REAL));
    for (int64_t i = MAX(-top, 0); i < MIN(s->down.window, s->down.size - top); i++) {
        int64_t first = MAX(MAX(-left, 0), start - i * run), end = MIN(MIN(run, line - left), stop - i * run);
        if (first < end)
            memcpy(to + i * run + first - start, image + (top + i) * line + left + first, (end - first) * sizeof(REAL));
    }
}

INLINE void add_to(REAL *sums, const REAL *terms, int64_t count) {
    int64_t i = 0;
    for (; i + LANES <= count; i += LANES) STORE(sums + i, LOAD(sums + i) + LOAD(terms + i));
    for (; i < count; i++) sums[i] += terms[i];
}

// Adds a patch into its image, without what overhangs it.
INLINE void add_patch(REAL *image, const Sequence *s, const REAL *from, int64_t place) {
    Patch p = patch_at(s, place);
    int64_t first = MAX(-p.left, 0), count = MIN(p.run, p.line - p.left) - first;
    for (int64_t i = MAX(-p.top, 0); i < MIN(s->down.window, s->down.size - p.top); i++)
        add_to(image + (p.top + i) * p.line + p.left + first, from + i * p.run + first, count);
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

typedef struct {
    const Sequence *images;
    const REAL *gradient;
    const Packed *weight;
} Scatter;

static int scatter_share(const void *task, int64_t share, int64_t shares) {
    const Scatter *s = task;
    const Sequence *images = s->images;
    int64_t filters = s->weight->inner, width = images->width;
    char *memory = malloc(events_bytes(filters) + PATCHES * width * sizeof(REAL) + 64);
    if (!memory) return 1;
    Events events = events_in(aligned(memory), filters);
    events.share = 1;  // Pooling sends its gradients to the same few places, whose rows are then full.
    REAL *room = (REAL *)(aligned(memory) + events_bytes(filters));
    for (int64_t n = images->steps * share / shares; n < images->steps * (share + 1) / shares; n++) {
        REAL *image = (REAL *)images->data + n * images->time_stride;
        memset(image, 0, images->time_stride * sizeof(REAL));
        for (int64_t first = 0, rows; first < images->rows; first += rows) {
            rows = MIN(images->rows - first, PATCHES);
            multiply(room, width, s->gradient + (n * images->rows + first) * filters, filters, rows, s->weight, &events);
            for (int64_t r = 0; r < rows; r++) add_patch(image, images, room + r * width, first + r);
        }
    }
    free(memory);
    return 0;
}

// Fills the images with the sums of their patches, which are the rows of gradient @ weight. That is
// a convolution's gradient for its input. The result is not zero if memory ran out.
EXPORT int scatter(const Sequence *images, const REAL *gradient, const Packed *weight, int threads) {
    return in_parallel(scatter_share, &(Scatter){images, gradient, weight}, threads);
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

static int collect_dense_share(const void *task, int64_t share, int64_t shares) {
    const Collect *c = task;
    int64_t rows = c->spikes->steps * c->spikes->rows, inner = c->spikes->width, outer = c->outer;
    int64_t start = inner * share / shares, width = inner * (share + 1) / shares - start;
    int64_t pitch = (width / LANES | 1) * LANES + 2 * LANES;  // An odd multiple spreads over the cache's sets.
    char *memory = malloc((CHUNK * (PANEL + pitch) + width * PANEL) * sizeof(REAL) + 64);
    if (!memory) return 1;
    REAL *panels = (REAL *)aligned(memory), *left = panels + CHUNK * PANEL, *terms = left + CHUNK * pitch;
    REAL *out = c->out + start * outer;
    memset(out, 0, width * outer * sizeof(REAL));
    for (int64_t first = 0; first < rows; first += CHUNK) {
        int64_t size = MIN(CHUNK, rows - first);
        for (int64_t r = 0; r < size; r++)
            memcpy(left + r * pitch, row_of(c->spikes, first + r, start, start + width, 0), width * sizeof(REAL));
        for (int64_t column = 0; column < outer; column += PANEL) {
            Packed panel = {panels, size, MIN(PANEL, outer - column)};
            pack(&panel, 0, c->values + first * outer + column, outer, 1);
            dense_rows(terms, PANEL, left, 1, pitch, width, &panel);
            for (int64_t k = 0; k < width; k++) add_to(out + k * outer + column, terms + k * PANEL, panel.outer);
        }
    }
    free(memory);
    return 0;
}

// As `collect`, for rows that are not patches and have few zeros. It fails only if memory runs out.
EXPORT int collect_dense(REAL *out, const Sequence *rows, const REAL *values, int64_t outer, int threads) {
    return in_parallel(collect_dense_share, &(Collect){out, rows, values, outer}, threads);
}
