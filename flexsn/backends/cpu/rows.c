// Runs a cycle with products over rows. It is built once for each floating-point type.
// products.py fills in these structures, and plan/row_plan.py and phases.py explain them.
#include <stdlib.h>
#include "products.h"
#include "threads.h"
#include "sequences.h"

enum { READ, WRITE, STATE, SCRATCH };
enum { MAP, COPY, PRODUCT, REDUCE, SWAP, PART, AIM, MEET, INDEXED };
enum { OUT_OF_MEMORY = 1, OUT_OF_BOUNDS = 2 };
enum { SUM, MAXIMUM, MINIMUM };

// It is read from `tensor`, whose strides count bytes, and written to `target`, which is dense.
typedef struct {
    int64_t role, tensor, target, itemsize, width, time_stride, row_stride, stride, scratch, is_shared;
} Slot;

INLINE int64_t rows_in(const Slot *slot, int64_t rows) { return slot->is_shared ? 1 : rows; }
INLINE int64_t row_bytes(const Slot *slot) { return slot->is_shared ? 0 : slot->width * slot->itemsize; }

typedef struct {
    int64_t kind;
    union {
        struct { int64_t scan, width, is_shared; } map;
        struct { int64_t target, source, to, start, length, stride, repeats, distance; } copy;
        struct { int64_t target, source, blocks, inner, outer, weight; } product;
        struct { int64_t target, source, length, how, spacing; } reduce;
        struct { int64_t target, source; } swap;
        struct { int64_t scan, length, num_aims; } part;
        struct { int64_t target, source, start; } aim;
        struct { int64_t target, source, indices, length, number, spacing, adds; } indexed;
    };
} Phase;

typedef struct {
    int64_t steps, reverse, rows, block, scratch_bytes, widest, meets, num_slots, num_phases, num_weights;
    Slot slots[];  // Then the Phases, and then the Weights.
} Job;

// A stack of matrices. Its strides count elements.
typedef struct {
    int64_t tensor, blocks, inner, outer, block_stride, row_stride, stride;
} Weight;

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

// The element need not be a REAL, so no arithmetic may touch it.
INLINE VEC splat_bits(const char *element) { return EACH_LANE(VEC, *(const REAL *)element); }

// A Copy phase, for one row. A call for each of many short runs would take longer than the copy.
static void copy_runs(char *to, const char *from, const Phase *phase, int64_t size) {
    int64_t length = phase->copy.length, stride = phase->copy.stride;
    int is_splat = !stride && size == sizeof(REAL) && length % LANES == 0;
    for (int64_t i = 0; i < phase->copy.repeats; i++) {
        if (!is_splat) copy(to, from, stride * size, length, size);
        else for (int64_t j = 0; j < length; j += LANES) STORE((REAL *)to + j, splat_bits(from));
        to += length * size, from += phase->copy.distance * size;
    }
}

#define SHORT_SUM 16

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

// `spacing` results, whose terms lie so far apart.
static void reduce_columns(REAL *out, const REAL *values, int64_t length, int64_t spacing, int64_t how) {
    for (int64_t j = 0; j < spacing; j += LANES) {
        int64_t lanes = MIN(LANES, spacing - j);
        VEC result = {0}, term = {0};
        for (int64_t k = 0; k < length; k++) {
            if (lanes == LANES) term = LOAD(values + k * spacing + j);
            else memcpy(&term, values + k * spacing + j, lanes * sizeof(REAL));
            result = k ? combined(result, term, how) : term;
        }
        store_sum(out, j, spacing, result);
    }
}

static void reduce(REAL *out, const REAL *values, int64_t results, const Phase *phase) {
    int64_t length = phase->reduce.length, spacing = phase->reduce.spacing, how = phase->reduce.how;
    for (int64_t i = 0; i < results; i += spacing, values += length * spacing) {
        if (spacing > 1) {
            reduce_columns(out + i, values, length, spacing, how);
        } else if (how == SUM && length <= SHORT_SUM) {
            REAL sum = values[0];
            for (int64_t k = 1; k < length; k++) sum += values[k];
            out[i] = sum;
        } else {
            out[i] = reduced(values, length, how);
        }
    }
}

static void run_part(const Job *job, const Phase *phase, const Row *at, int64_t rows, Scan *scan) {
    Row aimed[job->num_slots];
    for (int64_t r = 0; r < rows; r++) {
        for (const Phase *each = phase + 1; each <= phase + phase->part.num_aims; each++) {
            const Slot *source = job->slots + each->aim.source;
            int64_t offset = r * row_bytes(source) + each->aim.start * source->itemsize;
            aimed[each->aim.target].data = at[each->aim.source].data + offset;
        }
        scan(aimed, 1, phase->part.length);
    }
}

// `few` has as many elements as there are indices, and `many` is what they choose among.
static int run_indexed(REAL *few, REAL *many, const int64_t *indices, int64_t count, const Phase *phase) {
    int64_t length = phase->indexed.length, number = phase->indexed.number, spacing = phase->indexed.spacing;
    int adds = phase->indexed.adds;
    for (int64_t i = 0; i < count; many += length * spacing)
        for (int64_t k = 0; k < number; k++)
            for (int64_t j = 0; j < spacing; j++, i++) {
                if ((uint64_t)indices[i] >= (uint64_t)length) return OUT_OF_BOUNDS;
                if (adds) many[indices[i] * spacing + j] += few[i];
                else few[i] = many[indices[i] * spacing + j];
            }
    return 0;
}

typedef struct {
    const Job *job;
    char *const *tensors;
    Scan *const *scans;
    const Packed *packed;
    char *scratch;  // If the threads meet: that of all, one after the other.
    int64_t *arrivals;
} Launch;

// One thread's part in a launch.
typedef struct {
    const Launch *launch;
    char *scratch;
    int64_t threads, first, rows;  // The last two are those of its present block.
    int64_t meetings;
    int failed;
} Worker;

INLINE int64_t worker_bytes(const Job *job) { return job->scratch_bytes + events_bytes(job->widest); }

// The rows are put together in the first and the second thread's scratch by turns. So a thread that
// is ahead does not overwrite what another still reads.
static char *met(Worker *worker, const Slot *target, const Slot *source, char *own) {
    const Launch *launch = worker->launch;
    if (worker->threads == 1) return own;
    char *common = launch->scratch + worker->meetings % 2 * worker_bytes(launch->job) + target->scratch;
    memcpy(common + worker->first * row_bytes(source), own, worker->rows * row_bytes(source));
    meet(launch->arrivals, ++worker->meetings * worker->threads);
    return common;
}

static void run_phase(Worker *worker, const Phase *phase, Row *at, const Events *events) {
    const Job *job = worker->launch->job;
    Scan *const *scans = worker->launch->scans;
    int64_t rows = worker->rows;
    if (phase->kind == MAP) {
        scans[phase->map.scan](at, 1, (phase->map.is_shared ? 1 : rows) * phase->map.width);
        return;
    }
    if (phase->kind == PART) {
        run_part(job, phase, at, rows, scans[phase->part.scan]);
        return;
    }
    const Slot *target = job->slots + phase->copy.target, *source = job->slots + phase->copy.source;
    char *to = at[phase->copy.target].data, *from = at[phase->copy.source].data;
    int64_t size = target->itemsize;
    rows = rows_in(target, rows);
    if (phase->kind == MEET) {
        at[phase->copy.target].data = met(worker, target, source, from);
        return;
    }
    if (phase->kind == INDEXED) {
        const int64_t *indices = (const int64_t *)at[phase->indexed.indices].data;
        REAL *few = (REAL *)(phase->indexed.adds ? from : to), *many = (REAL *)(phase->indexed.adds ? to : from);
        worker->failed |= run_indexed(few, many, indices, rows * job->slots[phase->indexed.indices].width, phase);
        return;
    }
    if (phase->kind == SWAP) {
        at[phase->swap.target].data = from, at[phase->swap.source].data = to;
        return;
    }
    if (phase->kind == REDUCE) {
        reduce((REAL *)to, (REAL *)from, rows * target->width, phase);
        return;
    }
    if (phase->kind == PRODUCT) {
        Packed w = worker->launch->packed[phase->product.weight];
        for (int64_t b = 0; b < phase->product.blocks; b++, w.panels += packed_elements(w.inner, w.outer))
            multiply((REAL *)to + b * w.outer, target->width, (REAL *)from + b * w.inner, source->width,
                     rows, &w, events);
        return;
    }
    for (int64_t r = 0; r < rows; r++)
        copy_runs(to + (r * target->width + phase->copy.to) * size,
                  from + r * row_bytes(source) + phase->copy.start * size, phase, size);
}

// A sequence that is dense over whole vectors is used where it lies, and any other slot through
// scratch, where a carry can swap its memory.
// What all rows and steps share is still there, if this thread has run a block before.
static void run_block(Worker *worker, int has_run) {
    const Job *job = worker->launch->job;
    char *const *tensors = worker->launch->tensors, *scratch = worker->scratch;
    Row at[job->num_slots];
    Events events = events_in(scratch + job->scratch_bytes, job->widest);
    for (int64_t i = 0; i < job->steps; i++) {
        int64_t t = job->reverse ? job->steps - 1 - i : i;
        for (int64_t s = 0; s < job->num_slots; s++) {
            const Slot *slot = job->slots + s;
            if (i && !slot->time_stride) continue;
            int64_t bytes = slot->width * slot->itemsize;
            int64_t first = slot->is_shared ? 0 : worker->first, rows = rows_in(slot, worker->rows);
            char *far = tensors[slot->tensor] + t * slot->time_stride + first * slot->row_stride;
            int dense = slot->stride == slot->itemsize && slot->row_stride == bytes;
            int is_own = slot->role == READ || (slot->role == WRITE && !slot->is_shared);
            int in_place = is_own && dense && rows * slot->width % GRAIN == 0;
            at[s] = (Row){in_place ? far : scratch + slot->scratch, 0};
            int is_there = has_run && slot->role == READ && !slot->time_stride && !slot->row_stride && !dense;
            for (int64_t r = 0; r < rows && !in_place && !is_there && (slot->role == READ || slot->role == STATE); r++)
                copy(at[s].data + r * bytes, far + r * slot->row_stride, slot->stride, slot->width, slot->itemsize);
        }
        const Phase *phase = phases_of(job), *end = phase + job->num_phases;
        for (; phase < end; phase += 1 + (phase->kind == PART ? phase->part.num_aims : 0))
            run_phase(worker, phase, at, &events);
        for (int64_t s = 0; s < job->num_slots; s++) {
            const Slot *slot = job->slots + s;
            int due = slot->role == WRITE || (slot->role == STATE && i == job->steps - 1);
            if (!due || (slot->is_shared && worker->first)) continue;
            int64_t bytes = slot->width * slot->itemsize;
            char *far = tensors[slot->target] + t * slot->time_stride + worker->first * bytes;
            if (far != at[s].data) memcpy(far, at[s].data, rows_in(slot, worker->rows) * bytes);
        }
    }
}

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

static int run_share(const void *task, int64_t share, int64_t shares) {
    const Job *job = ((const Launch *)task)->job;
    int64_t blocks = (job->rows + job->block - 1) / job->block;
    char *memory = malloc(worker_bytes(job) + 64);
    if (!memory) return OUT_OF_MEMORY;
    Worker worker = {task, aligned(memory), 1};
    // Zeros keep the lanes past the end of a slot from being slow subnormals.
    memset(worker.scratch, 0, job->scratch_bytes);
    for (int64_t start = blocks * share / shares, b = start; b < blocks * (share + 1) / shares; b++) {
        worker.first = b * job->block, worker.rows = MIN(job->block, job->rows - worker.first);
        run_block(&worker, b > start);
    }
    free(memory);
    return worker.failed;
}

static int run_meeting_share(const void *task, int64_t share, int64_t shares) {
    const Launch *launch = task;
    int64_t rows = launch->job->rows, first = rows * share / shares;
    char *scratch = launch->scratch + share * worker_bytes(launch->job);
    Worker worker = {launch, scratch, shares, first, rows * (share + 1) / shares - first};
    run_block(&worker, 0);
    return worker.failed;
}

// All memory is taken beforehand, since the others would wait for ever for a thread that gave up.
static int run_meeting(Launch *launch, int threads) {
    int64_t arrivals[16] = {0};  // The one in the middle has a cache line to itself.
    char *memory = calloc(threads * worker_bytes(launch->job) + 64, 1);
    if (!memory) return OUT_OF_MEMORY;
    launch->scratch = aligned(memory), launch->arrivals = arrivals + 8;
    int failed = in_a_team(run_meeting_share, launch, threads, 1);
    free(memory);
    return failed;
}

// `packed` has the panels of the weights. Without it, they are made here, on `packers` threads.
// The result has a bit for each kind of failure.
EXPORT int run(const Job *job, char *const *tensors, const Packed *packed, Scan *const *scans, int threads,
               int packers) {
    const Weight *weights = (const Weight *)(phases_of(job) + job->num_phases);
    int64_t count = packed ? 0 : job->num_weights, elements = 0;
    for (const Weight *w = weights; w < weights + count; w++)
        elements += w->blocks * packed_elements(w->inner, w->outer);
    char *memory = malloc(elements * sizeof(REAL) + 64);
    if (!memory) return OUT_OF_MEMORY;
    Packed own[count + 1];
    REAL *panels = (REAL *)aligned(memory);
    for (const Weight *w = weights; w < weights + count; w++) {
        int finite = pack_stack(panels, (const REAL *)tensors[w->tensor], w->blocks, w->inner, w->outer,
                                w->block_stride, w->row_stride, w->stride, packers);
        own[w - weights] = (Packed){panels, w->inner, w->outer, finite};
        panels += w->blocks * packed_elements(w->inner, w->outer);
    }
    Launch launch = {job, tensors, scans, packed ? packed : own};
    int failed = job->meets ? run_meeting(&launch, threads) : in_parallel(run_share, &launch, threads);
    free(memory);
    return failed;
}
