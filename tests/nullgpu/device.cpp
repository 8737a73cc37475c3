// The null GPU itself. Its memory is the host's, and it only counts the work that it is given.

#include "device.h"

#include <sys/mman.h>

#include <atomic>
#include <map>
#include <mutex>
#include <set>
#include <string>

namespace {

struct Allocation {
    size_t bytes;
    cudaMemoryType type;
};

struct State {
    std::recursive_mutex mutex;
    std::map<const char *, Allocation> allocations;  // By the start of each.
    bool is_counting = false;
    std::map<std::string, long> counts;
    unsigned long long captures = 0;
    bool is_spoilt = false;  // The capture that is under way will fail.
    std::set<cudaStream_t> captured_streams;
    std::set<cudaEvent_t> captured_events;
};

// It is never destroyed, because torch frees memory while the process ends.
State &state = *new State;

cudaError_t spoil_capture(cudaError_t error) {
    state.is_spoilt = true;
    return error;
}

}  // namespace

#define LOCKED std::lock_guard lock(state.mutex)

int device::attribute(int which) {
    switch (which) {
        case cudaDevAttrComputeCapabilityMajor: return 9;
        case cudaDevAttrMultiProcessorCount: return 132;
        case cudaDevAttrWarpSize: return 32;
        case cudaDevAttrMaxThreadsPerBlock: return 1024;
        case cudaDevAttrMaxThreadsPerMultiProcessor: return 2048;
        case cudaDevAttrMaxBlocksPerMultiprocessor: return 32;
        case cudaDevAttrMaxGridDimX: return 0x7FFFFFFF;
        case cudaDevAttrMaxRegistersPerBlock: return 64 << 10;
        case cudaDevAttrMaxSharedMemoryPerBlock: return 48 << 10;
        case cudaDevAttrMaxSharedMemoryPerBlockOptin: return 227 << 10;
        case cudaDevAttrMaxSharedMemoryPerMultiprocessor: return 228 << 10;
        case cudaDevAttrL2CacheSize: return 50 << 20;
        case cudaDevAttrClockRate: return 1'980'000;
        case cudaDevAttrMemoryClockRate: return 2'619'000;
        case cudaDevAttrGlobalMemoryBusWidth: return 5120;
        default: return 0;
    }
}

void *device::new_handle() {
    static std::atomic<size_t> next = 0x1000;
    return reinterpret_cast<void *>(next += 16);
}

// The pages take no memory until they are touched, so a model may have all of the card's.
void *device::allocate(size_t bytes, cudaMemoryType type) {
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    void *start = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, flags, -1, 0);
    if (start == MAP_FAILED) return nullptr;
    LOCKED;
    state.allocations[static_cast<char *>(start)] = {bytes, type};
    return start;
}

void device::release(void *start) {
    LOCKED;
    if (auto allocation = state.allocations.extract(static_cast<char *>(start)))
        munmap(start, allocation.mapped().bytes);
}

cudaMemoryType device::type_of(const void *address) {
    LOCKED;
    auto after = state.allocations.upper_bound(static_cast<const char *>(address));
    if (after == state.allocations.begin()) return cudaMemoryTypeUnregistered;
    auto [start, found] = *std::prev(after);
    return address < start + found.bytes ? found.type : cudaMemoryTypeUnregistered;
}

void device::note(const char *kind, const char *name) {
    LOCKED;
    if (state.is_counting) state.counts[std::string(kind) + '\t' + name]++;
}

// CUDA would run work on another stream at once, and every replay of the graph would lack it.
void device::launch(const char *name, cudaStream_t stream) {
    LOCKED;
    note("launch", name);
    if (!state.captured_streams.empty() && !capture_of(stream)) state.is_spoilt = true;
}

cudaError_t device::wait(const char *name) {
    LOCKED;
    note("wait", name);
    if (state.captured_streams.empty()) return cudaSuccess;
    return spoil_capture(cudaErrorStreamCaptureUnsupported);
}

void device::begin_capture(cudaStream_t stream) {
    LOCKED;
    state.captures++;
    state.is_spoilt = false;
    state.captured_streams = {stream};
}

cudaError_t device::end_capture() {
    LOCKED;
    state.captured_streams.clear();
    state.captured_events.clear();
    return state.is_spoilt ? cudaErrorStreamCaptureInvalidated : cudaSuccess;
}

unsigned long long device::capture_of(cudaStream_t stream) {
    LOCKED;
    return state.captured_streams.count(stream) ? state.captures : 0;
}

void device::record(cudaEvent_t event, cudaStream_t stream) {
    LOCKED;
    if (capture_of(stream)) state.captured_events.insert(event);
    else state.captured_events.erase(event);
}

// A stream joins a capture by waiting for one of its events. The default stream cannot.
cudaError_t device::wait_for_event(cudaStream_t stream, cudaEvent_t event) {
    LOCKED;
    if (!state.captured_events.count(event))
        return capture_of(stream) ? spoil_capture(cudaErrorStreamCaptureIsolation) : cudaSuccess;
    if (stream == nullptr) return spoil_capture(cudaErrorStreamCaptureImplicit);
    state.captured_streams.insert(stream);
    return cudaSuccess;
}

API void null_start_counting() {
    LOCKED;
    state.counts.clear();
    state.is_counting = true;
}

// Gives a line for each event: its kind, its name and its count, with tabs between them.
API const char *null_stop_counting() {
    static std::string report;
    LOCKED;
    state.is_counting = false;
    report.clear();
    for (auto &[event, count] : state.counts) report += event + '\t' + std::to_string(count) + '\n';
    return report.c_str();
}
