// Runs a cycle with products over rows, and multiplies whole sequences of spikes. It is built once
// for each floating-point type. products.py fills in these structures, and plan/row_plan.py
// explains them.
#include <stdlib.h>
#include "products.h"
#include "threads.h"

enum { READ, WRITE, STATE, SCRATCH };
enum { MAP, COPY, PRODUCT, REDUCE };
enum { SUM, MAXIMUM, MINIMUM };

// Strides count bytes.
typedef struct {
    int64_t role, itemsize, width, time_stride, row_stride, stride, scratch;
} Slot;

typedef struct {
    int64_t kind;
    union {
        struct { int64_t scan, width; } map;
        struct { int64_t target, source, to, start, length, stride; } copy;
        struct { int64_t target, source, blocks, inner, outer, weight; } product;
        struct { int64_t target, source, length, how; } reduce;
    };
} Phase;

typedef struct {
    int64_t steps, reverse, rows, block, scratch_bytes, widest, num_slots, num_phases;
    Slot slots[];  // Then the Phases.
} Job;

INLINE const Phase *phases_of(const Job *job) { return (const Phase *)(job->slots + job->num_slots); }

#define STRIDED(type) \
    for (int64_t i = 0; i < length; i++) ((type *)to)[i] = *(const type *)(from + i * stride)

static void copy(char *to, const char *from, int64_t stride, int64_t length, int64_t itemsize) {
    if (stride == itemsize) memcpy(to, from, length * itemsize);
    else if (stride == 0 && itemsize == 1) memset(to, *from, length);
    else if (itemsize == 4) STRIDED(uint32_t);
    else if (itemsize == 8) STRIDED(uint64_t);
    else if (itemsize == 2) STRIDED(uint16_t);
    else STRIDED(uint8_t);
}

INLINE VEC combined(VEC a, VEC b, int64_t how) {
    return how == SUM ? a + b : how == MAXIMUM ? FOR_TYPE(maximum_, VEC)(a, b) : FOR_TYPE(minimum_, VEC)(a, b);
}

static REAL reduced(const REAL *values, int64_t length, int64_t how) {
    int64_t whole = length / LANES * LANES;
    VEC lanes = whole ? LOAD(values) : SPLAT(VEC, 0.0f);
    for (int64_t i = LANES; i < whole; i += LANES) lanes = combined(lanes, LOAD(values + i), how);
    REAL result = whole ? lanes[0] : values[0];
    for (int64_t i = 1, lanes_left = whole ? LANES : 0; i < lanes_left + length - whole; i++) {
        REAL next = i < lanes_left ? lanes[i] : values[whole + i - lanes_left];
        if (how == SUM) result += next;
        else if (next != next || (how == MAXIMUM ? next > result : next < result)) result = next;
    }
    return result;
}

static void run_phase(const Job *job, const Phase *phase, Row *at, int64_t rows, Scan *const *scans,
                      const Packed *packed, const Events *events) {
    if (phase->kind == MAP) {
        scans[phase->map.scan](at, 1, rows * phase->map.width);
        return;
    }
    const Slot *target = job->slots + phase->copy.target, *source = job->slots + phase->copy.source;
    char *to = at[phase->copy.target].data, *from = at[phase->copy.source].data;
    int64_t size = target->itemsize;
    if (phase->kind == REDUCE) {
        for (int64_t i = 0; i < rows * target->width; i++)
            ((REAL *)to)[i] = reduced((REAL *)from + i * phase->reduce.length, phase->reduce.length, phase->reduce.how);
        return;
    }
    if (phase->kind == PRODUCT) {
        Packed w = packed[phase->product.weight];
        for (int64_t b = 0; b < phase->product.blocks; b++, w.panels += packed_elements(w.inner, w.outer))
            multiply((REAL *)to + b * w.outer, target->width, (REAL *)from + b * w.inner, source->width,
                     rows, &w, events);
        return;
    }
    for (int64_t r = 0; r < rows; r++)
        copy(to + (r * target->width + phase->copy.to) * size,
             from + (r * source->width + phase->copy.start) * size, phase->copy.stride * size,
             phase->copy.length, size);
}

// A slot that is dense over whole vectors is used where it lies, and any other through scratch.
static void run_block(const Job *job, char *const *tensors, Scan *const *scans, const Packed *packed,
                      char *scratch, int64_t first, int64_t rows) {
    Row at[job->num_slots];
    Events events = events_in(scratch + job->scratch_bytes, job->widest);
    for (int64_t i = 0; i < job->steps; i++) {
        int64_t t = job->reverse ? job->steps - 1 - i : i;
        for (int64_t s = 0; s < job->num_slots; s++) {
            const Slot *slot = job->slots + s;
            if (i && !slot->time_stride) continue;
            int64_t bytes = slot->width * slot->itemsize;
            char *far = tensors[s] + t * slot->time_stride + first * slot->row_stride;
            int dense = slot->stride == slot->itemsize && slot->row_stride == bytes;
            int in_place = slot->role != SCRATCH && dense && rows * slot->width % GRAIN == 0;
            at[s] = (Row){in_place ? far : scratch + slot->scratch, 0};
            for (int64_t r = 0; r < rows && !in_place && (slot->role == READ || slot->role == STATE); r++)
                copy(at[s].data + r * bytes, far + r * slot->row_stride, slot->stride, slot->width, slot->itemsize);
        }
        for (int64_t p = 0; p < job->num_phases; p++)
            run_phase(job, phases_of(job) + p, at, rows, scans, packed, &events);
        for (int64_t s = 0; s < job->num_slots; s++) {
            const Slot *slot = job->slots + s;
            int due = slot->role == WRITE || (slot->role == STATE && i == job->steps - 1);
            if (due && at[s].data == scratch + slot->scratch)
                memcpy(tensors[s] + t * slot->time_stride + first * slot->row_stride, at[s].data, rows * slot->row_stride);
        }
    }
}

INLINE char *aligned(char *block) { return block + (-(uintptr_t)block & 63); }

#define PACKED_ALONE 32768  // A weight with fewer elements is not worth waking threads for.

typedef struct {
    const Packed *packed;
    const REAL *weight;
    int64_t row_stride, stride;
} Packing;

// The result is not zero if a value is not finite.
static int pack_share(const void *task, int64_t share, int64_t shares) {
    const Packing *p = task;
    int64_t count = panels_of(p->packed->outer), finite = 1;
    for (int64_t panel = count * share / shares; panel < count * (share + 1) / shares; panel++)
        finite &= pack(p->packed, panel, p->weight, p->row_stride, p->stride);
    return !finite;
}

EXPORT int panel_columns(void) { return PANEL; }

// Packs a stack of matrices, and tells whether all are finite. Strides count elements.
EXPORT int pack_stack(REAL *panels, const REAL *weight, int64_t blocks, int64_t inner, int64_t outer,
                      int64_t block_stride, int64_t row_stride, int64_t stride, int threads) {
    int finite = 1;
    threads = inner * outer < PACKED_ALONE ? 1 : threads;
    for (int64_t b = 0; b < blocks; b++) {
        Packed packed = {panels + b * packed_elements(inner, outer), inner, outer};
        Packing task = {&packed, weight + b * block_stride, row_stride, stride};
        finite &= !in_parallel(pack_share, &task, threads);
    }
    return finite;
}

typedef struct {
    const Job *job;
    char *const *tensors;
    Scan *const *scans;
    const Packed *packed;
} Launch;

static int run_share(const void *task, int64_t share, int64_t shares) {
    const Launch *launch = task;
    const Job *job = launch->job;
    int64_t blocks = (job->rows + job->block - 1) / job->block;
    char *scratch = malloc(job->scratch_bytes + events_bytes(job->widest) + 64);
    if (!scratch) return 1;
    // Zeros keep the lanes past the end of a slot from being slow subnormals.
    memset(aligned(scratch), 0, job->scratch_bytes);
    for (int64_t b = blocks * share / shares; b < blocks * (share + 1) / shares; b++)
        run_block(job, launch->tensors, launch->scans, launch->packed, aligned(scratch), b * job->block,
                  MIN(job->block, job->rows - b * job->block));
    free(scratch);
    return 0;
}

// `tensors` has one for each slot. The result is not zero if memory ran out.
EXPORT int run(const Job *job, char *const *tensors, const Packed *weights, Scan *const *scans, int threads) {
    return in_parallel(run_share, &(Launch){job, tensors, scans, weights}, threads);
}

typedef struct {
    REAL *out;
    const REAL *spikes;
    const Packed *packed;
    char *lists;  // Room for each share's events.
    int64_t rows;
} Spread;

static int spread_share(const void *task, int64_t share, int64_t shares) {
    const Spread *s = task;
    int64_t inner = s->packed->inner, outer = s->packed->outer;
    int64_t first = s->rows * share / shares, rows = s->rows * (share + 1) / shares - first;
    Events events = events_in(s->lists + share * events_bytes(inner), inner);
    multiply(s->out + first * outer, outer, s->spikes + first * inner, inner, rows, s->packed, &events);
    return 0;
}

// out = spikes @ weight. The result is not zero if memory ran out.
EXPORT int spread(REAL *out, const REAL *spikes, const Packed *weight, int64_t rows, int threads) {
    char *memory = malloc(threads * events_bytes(weight->inner) + 64);
    if (!memory) return 1;
    in_parallel(spread_share, &(Spread){out, spikes, weight, aligned(memory), rows}, threads);
    free(memory);
    return 0;
}

// Adds the rows of `values` for which a spike's column is not zero, to that column's sums.
static void add_rows(REAL *sums, const REAL *spikes, int64_t inner, const REAL *values, int64_t outer,
                     const uint8_t *rows, int count) {
    int64_t j = 0;
    for (; j + 8 * LANES <= outer; j += 8 * LANES) {
        VEC parts[8];
        UNROLLED(v, 8) parts[v] = LOAD(sums + j + v * LANES);
        for (int e = 0; e < count; e++) {
            VEC spike = SPLAT(VEC, spikes[rows[e] * inner]);
            UNROLLED(v, 8) parts[v] = FMA(spike, LOAD(values + rows[e] * outer + j + v * LANES), parts[v]);
        }
        UNROLLED(v, 8) STORE(sums + j + v * LANES, parts[v]);
    }
    for (int e = 0; e < count && j < outer; e++) {
        REAL spike = spikes[rows[e] * inner];
        const REAL *row = values + rows[e] * outer;
        int64_t i = j;
        for (; i + LANES <= outer; i += LANES) STORE(sums + i, LOAD(sums + i) + spike * LOAD(row + i));
        for (; i < outer; i++) sums[i] += spike * row[i];
    }
}

#define CHUNK 128  // Rows, whose values stay in the L2 cache.

typedef struct {
    REAL *out;
    const REAL *spikes, *values;
    int64_t rows, inner, outer;
} Collect;

static int collect_share(const void *task, int64_t share, int64_t shares) {
    const Collect *c = task;
    REAL *out = c->out;
    const REAL *spikes = c->spikes, *values = c->values;
    int64_t rows = c->rows, inner = c->inner, outer = c->outer;
    int64_t start = inner * share / shares, width = inner * (share + 1) / shares - start;
    int32_t *counts = calloc((2 * width + LANES) * sizeof(int32_t) + width * CHUNK, 1);
    int32_t *events = counts + width;
    uint8_t *lists = (uint8_t *)(events + width + LANES);
    int failed = !counts;
    memset(out + start * outer, 0, width * outer * sizeof(REAL));
    for (int64_t first = 0; first < rows && !failed; first += CHUNK) {
        int64_t size = MIN(CHUNK, rows - first);
        const REAL *own = spikes + first * inner + start, *chunk = values + first * outer;
        failed |= times_zero(chunk, size * outer) != 0;  // This also brings them into the cache.
        for (int64_t r = 0; r < size; r++) {
            for (int64_t k = 0; k < width; k += 16) __builtin_prefetch(own + (r + 8) * inner + k);
            for (int64_t e = 0, n = list_events(events, own + r * inner, width); e < n; e++)
                lists[events[e] * CHUNK + counts[events[e]]++] = r;
        }
        for (int64_t k = 0; k < width; counts[k++] = 0)
            add_rows(out + (start + k) * outer, own + k, inner, chunk, outer, lists + k * CHUNK, counts[k]);
    }
    free(counts);
    return failed;
}

// out = spikes.T @ values, for a weight's gradient. Each thread has some rows of `out`, and adds
// in order. The result is not zero if memory ran out, or a value is not finite.
EXPORT int collect(REAL *out, const REAL *spikes, const REAL *values, int64_t rows, int64_t inner,
                   int64_t outer, int threads) {
    return in_parallel(collect_share, &(Collect){out, spikes, values, rows, inner, outer}, threads);
}
