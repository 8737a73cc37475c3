// Runs generated scans over tensors of any layout. It is built once and serves every kernel.
//
// The neurons are cut into tiles and the steps into chunks. A scan sees only rows of whole
// vectors: a tensor that is dense over a tile is used where it lies, and any other is copied
// through the thread's scratch space a chunk at a time. launch.py fills in these structures.
#include <stdlib.h>
#include <string.h>
#ifdef __linux__
#include <sys/mman.h>
#endif
#include "threads.h"
#define WIDEST 4
#include "vector.h"

enum { READ, WRITE, SCRATCH, SUM, ZERO, FIRST, LAST, SAVE, RESTART, RESTORE };

// What to do with one row, and the tensor that takes part. Strides count bytes.
typedef struct {
    int64_t action, row, scratch, tensor, itemsize, elements, time_stride, rank, dims;
} View;

typedef struct {
    int64_t size, stride;
} Dim;

typedef struct {
    int64_t steps, chunk, reverse, neurons, tile, groups, streams, scratch_bytes, num_rows, num_views;
    View views[];  // Then the Dims.
} Job;

#define EACH_VIEW(v) for (const View *v = job->views; v < job->views + job->num_views; v++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define POPULATE_WRITE 23  // MADV_POPULATE_WRITE, which older headers lack.
#define PAGE ((uintptr_t)4 << 10)
#define HUGE_PAGE ((uintptr_t)2 << 20)

// Neurons that lie at even distances in a tensor.
typedef struct {
    int64_t offset, stride, length;
} Run;

static Run run_at(const Job *job, const View *view, int64_t neuron, int64_t limit) {
    const Dim *dims = (const Dim *)(job->views + job->num_views) + view->dims;
    Run run = {0, dims[0].stride, limit};
    int64_t last = view->rank - 1;
    for (int64_t d = 0; d < last; d++) {
        // Many processors divide 32 bits three times as fast as 64.
        int64_t size = dims[d].size;
        int64_t outer = (neuron | size) >> 32 ? neuron / size : (uint32_t)neuron / (uint32_t)size;
        int64_t index = neuron - outer * size;
        run.offset += index * dims[d].stride;
        if (d == 0) run.length = MIN(limit, size - index);
        neuron = outer;
    }
    run.offset += neuron * dims[last].stride;
    return run;
}

#define COPY(type)                                                                      \
    if (from_stride == 0)                                                               \
        for (int64_t i = 0; i < length; i++) ((type *)to)[i] = *(const type *)from;     \
    else                                                                                \
        for (int64_t i = 0; i < length; i++)                                            \
            *(type *)(to + i * to_stride) = *(const type *)(from + i * from_stride)

static void copy(char *restrict to, int64_t to_stride, const char *restrict from,
                 int64_t from_stride, int64_t length, int64_t itemsize) {
    if (to_stride == itemsize && from_stride == itemsize) memcpy(to, from, length * itemsize);
    else if (itemsize == 4) { COPY(uint32_t); }
    else if (itemsize == 2) { COPY(uint16_t); }
    else if (itemsize == 8) { COPY(uint64_t); }
    else { COPY(uint8_t); }
}

// A copy that goes past the cache where it can.
static void stream(char *to, const char *from, int64_t bytes) {
    int64_t done = 0;
    for (; !((uintptr_t)to & 63) && done + 64 <= bytes; done += 64)
        for (int j = 0; j < 16; j += LANES) {
            f32 value = load_f32(from + done, j);
            STREAM(f32, 1, to + done, j, value);
        }
    memcpy(to + done, from + done, bytes - done);
}

typedef struct {
    const Job *job;
    char *const *tensors;
    double *const *partials;  // By view: a sum for each group and element.
    char *scratch;
    Row *rows;
    int64_t group, start, count;
} Tile;

static Row scratch_row(const Tile *tile, const View *view) {
    int has_steps = view->action == SCRATCH || (view->action <= WRITE && view->time_stride);
    return (Row){tile->scratch + view->scratch, has_steps ? tile->job->tile * view->itemsize : 0};
}

static void transfer(const Tile *tile, const View *view, int64_t time, int64_t steps, int outward) {
    Row row = scratch_row(tile, view);
    int64_t size = view->itemsize;
    for (int64_t done = 0; done < tile->count;) {
        Run run = run_at(tile->job, view, tile->start + done, tile->count - done);
        for (int64_t t = 0; t < steps; t++) {
            char *far = tile->tensors[view->tensor] + (time + t) * view->time_stride + run.offset;
            char *near = row.data + t * row.stride + done * size;
            if (outward && tile->job->streams && run.stride == size) stream(far, near, run.length * size);
            else if (outward) copy(far, run.stride, near, size, run.length, size);
            else copy(near, size, far, run.stride, run.length, size);
        }
        done += run.length;
    }
}

// Points a row at the tensor itself, if the tile is dense there.
static int use_in_place(const Tile *tile, const View *view, int64_t time) {
    const Job *job = tile->job;
    Run run = run_at(job, view, tile->start, tile->count);
    int dense = run.stride == view->itemsize && run.length == tile->count && run.length % GRAIN == 0;
    char *data = tile->tensors[view->tensor] + time * view->time_stride + run.offset;
    // The next chunk of this tile, or else the first of the next tile.
    int64_t last = (job->steps - 1) / job->chunk * job->chunk, start = job->reverse ? last : 0;
    int64_t later = time == last - start ? start : time + (job->reverse ? -job->chunk : job->chunk);
    int64_t ahead = (later - time) * view->time_stride + (later == start) * tile->count * view->itemsize;
    int streams = job->streams && !(((uintptr_t)data | view->time_stride) & 63);
    tile->rows[view->row] = dense ? (Row){data, view->time_stride, ahead, streams} : scratch_row(tile, view);
    return dense;
}

#define ADD_UP(type)                                                          \
    const type *terms = (const type *)row + done;                             \
    if (run.stride == 0) {                                                    \
        type lanes[GRAIN] = {0};                                              \
        int64_t i = 0;                                                        \
        for (; i + GRAIN <= run.length; i += GRAIN)                           \
            _Pragma("GCC unroll 32")                                          \
            for (int k = 0; k < GRAIN; k++) lanes[k] += terms[i + k];         \
        for (; i < run.length; i++) lanes[0] += terms[i];                     \
        for (int k = 0; k < 8; k++) lanes[k] += lanes[k + 8] + (lanes[k + 16] + lanes[k + 24]); \
        for (int k = 0; k < 8; k++) *sums += lanes[k];                        \
    } else if (run.stride == sizeof(type)) {                                  \
        for (int64_t i = 0; i < run.length; i++) sums[i] += terms[i];         \
    } else {                                                                  \
        for (int64_t i = 0; i < run.length; i++) sums[i * (run.stride / sizeof(type))] += terms[i]; \
    }

// Groups share one set of partial sums if no two neurons share an element.
static int64_t partial_sets(const Job *job, const View *view) {
    return view->elements == job->neurons ? 1 : job->groups;
}

static void add_up(const Tile *tile, const View *view) {
    const char *row = tile->scratch + view->scratch;
    double *set = tile->partials[view - tile->job->views];
    set += tile->group % partial_sets(tile->job, view) * view->elements;
    for (int64_t done = 0; done < tile->count;) {
        Run run = run_at(tile->job, view, tile->start + done, tile->count - done);
        double *sums = set + run.offset / view->itemsize;
        if (view->itemsize == 4) { ADD_UP(float) } else { ADD_UP(double) }
        done += run.length;
    }
}

static void before_chunk(const Tile *tile, const View *view, int64_t chunk, int64_t steps, int first) {
    int64_t time = chunk * tile->job->chunk;
    switch (view->action) {
    case READ:
        if ((first || view->time_stride) && !use_in_place(tile, view, time))
            transfer(tile, view, time, view->time_stride ? steps : 1, 0);
        break;
    case WRITE: use_in_place(tile, view, time); break;
    case SUM: memset(tile->scratch + view->scratch, 0, tile->job->tile * view->itemsize); break;
    case SAVE: if (chunk > 0) transfer(tile, view, chunk - 1, 1, 1); break;
    case RESTORE: if (chunk > 0) transfer(tile, view, chunk - 1, 1, 0); break;
    case RESTART: if (chunk == 0) transfer(tile, view, 0, 1, 0); break;
    }
}

static void run_tile(const Tile *tile, Scan *const *scans) {
    const Job *job = tile->job;
    // The lanes past the end are computed too. Zeros keep them from being slow subnormals.
    if (tile->count % GRAIN) {
        EACH_VIEW(view) {
            Row row = scratch_row(tile, view);
            for (int64_t t = 0; t < (row.stride ? MIN(job->chunk, job->steps) : 1); t++)
                memset(row.data + t * row.stride, 0, GRAIN * view->itemsize);
        }
    }
    EACH_VIEW(view) {
        tile->rows[view->row] = scratch_row(tile, view);
        if (view->action == FIRST) transfer(tile, view, 0, 1, 0);
        if (view->action == ZERO) memset(tile->scratch + view->scratch, 0, job->tile * view->itemsize);
    }
    int64_t chunks = (job->steps + job->chunk - 1) / job->chunk;
    for (int64_t i = 0; i < chunks; i++) {
        int64_t chunk = job->reverse ? chunks - 1 - i : i, time = chunk * job->chunk;
        int64_t steps = MIN(job->chunk, job->steps - time);
        EACH_VIEW(view) before_chunk(tile, view, chunk, steps, i == 0);
        for (Scan *const *scan = scans; *scan; scan++) (*scan)(tile->rows, steps, tile->count);
        EACH_VIEW(view) {
            int staged = tile->rows[view->row].data == tile->scratch + view->scratch;
            if (view->action == WRITE && staged) transfer(tile, view, time, steps, 1);
            if (view->action == SUM) add_up(tile, view);
        }
    }
    EACH_VIEW(view) if (view->action == LAST) transfer(tile, view, 0, 1, 1);
}

// A group is a range of tiles. The groups do not depend on the threads, so neither do the sums.
static void run_group(Tile *tile, Scan *const *scans) {
    const Job *job = tile->job;
    int64_t whole = job->neurons / GRAIN * GRAIN, tiles = (whole + job->tile - 1) / job->tile;
    int64_t end = MIN(whole, tiles * (tile->group + 1) / job->groups * job->tile);
    tile->start = tiles * tile->group / job->groups * job->tile;
    for (; tile->start < end; tile->start += job->tile) {
        tile->count = MIN(job->tile, end - tile->start);
        run_tile(tile, scans);
    }
    if (tile->group == job->groups - 1 && whole < job->neurons) {
        tile->start = whole;
        tile->count = job->neurons - whole;
        run_tile(tile, scans);
    }
}

typedef struct {
    const Job *job;
    char *const *tensors;
    double *const *partials;
    Scan *const *scans;
} Launch;

// Each thread takes one stretch. Taking turns, they would both fault in each fresh huge page.
static int run_share(const void *task, int64_t share, int64_t shares) {
    const Launch *launch = task;
    const Job *job = launch->job;
    char *block = malloc(job->scratch_bytes + 64);
    if (!block) return 1;
    Row rows[job->num_rows + 1];
    Tile tile = {job, launch->tensors, launch->partials, block + (-(uintptr_t)block & 63), rows, 0, 0, 0};
    int64_t end = job->groups * (share + 1) / shares;
    for (tile.group = job->groups * share / shares; tile.group < end; tile.group++)
        run_group(&tile, launch->scans);
    if (job->streams) FENCE();
    free(block);
    return 0;
}

#ifdef MADV_HUGEPAGE
static void map_at_once(uintptr_t start, uintptr_t end) {
    unsigned char resident = 1;
    if (start < end) mincore((void *)((start + end) / 2 & -PAGE), 1, &resident);
    if (!(resident & 1)) madvise((void *)start, end - start, POPULATE_WRITE);
}

// Faulting in a fresh tensor 4 KB at a time costs several times as much as computing it. So its
// middle gets huge pages, and its two ends are mapped in one call each. Both are only advice.
static void prepare_pages(char *data, int64_t bytes) {
    if (bytes < 64 * PAGE) return;
    uintptr_t first = (uintptr_t)data & -PAGE, last = (uintptr_t)data + bytes;
    uintptr_t start = MIN((first + HUGE_PAGE) & -HUGE_PAGE, last), end = last & -HUGE_PAGE;
    if (start < end) madvise((void *)start, end - start, MADV_HUGEPAGE);
    map_at_once(first, start);
    if (start <= end) map_at_once(end, last);
}
#else
static void prepare_pages(char *data, int64_t bytes) {}
#endif

static void finish_sum(const Job *job, const View *view, double *sums, char *tensor) {
    for (int64_t set = 1; set < partial_sets(job, view); set++)
        for (int64_t i = 0; i < view->elements; i++) sums[i] += sums[set * view->elements + i];
    if (view->itemsize == 8) memcpy(tensor, sums, view->elements * 8);
    else for (int64_t i = 0; i < view->elements; i++) ((float *)tensor)[i] = sums[i];
}

// `scans` ends with a null pointer. The result is not zero if memory ran out.
EXPORT int run(const Job *job, char *const *tensors, Scan *const *scans, int threads) {
    double *partials[job->num_views + 1];
    int failed = 0;
    EACH_VIEW(view) {
        double **sums = &partials[view - job->views];
        *sums = view->action == SUM ? calloc(partial_sets(job, view) * view->elements + 1, 8) : NULL;
        failed |= view->action == SUM && !*sums;
        if (view->action == WRITE || view->action == LAST)
            prepare_pages(tensors[view->tensor], view->elements * view->itemsize);
    }
    if (!failed) failed = in_parallel(run_share, &(Launch){job, tensors, partials, scans}, threads);
    EACH_VIEW(view) {
        double *sums = partials[view - job->views];
        if (sums && !failed) finish_sum(job, view, sums, tensors[view->tensor]);
        free(sums);
    }
    return failed;
}
