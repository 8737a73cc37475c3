// The functions of CUDA's runtime from which torch needs an answer. All others just succeed.

#include <dlfcn.h>

#include <cstdlib>
#include <cstring>
#include <unordered_map>
#include <utility>

#include "device.h"

using device::attribute;

namespace {

template <typename Result, typename Value>
cudaError_t answer(Result *result, Value value) {
    if (result) *result = (Result)value;
    return cudaSuccess;
}

// By the address of a kernel's stub on the host. Torch's libraries fill it while they are loaded.
auto &kernel_names = *new std::unordered_map<const void *, const char *>;

cudaError_t launch(const void *kernel, cudaStream_t stream) {
    auto named = kernel_names.find(kernel);
    device::launch(named == kernel_names.end() ? "unnamed" : named->second, stream);
    return cudaSuccess;
}

thread_local cudaStream_t stream_of_next_launch;
thread_local cudaStreamCaptureMode capture_mode = cudaStreamCaptureModeGlobal;

}  // namespace

// The card.

API cudaError_t cudaGetDeviceCount(int *count) {
    const char *visible = getenv("CUDA_VISIBLE_DEVICES");
    return answer(count, !visible || *visible == '0');
}

API cudaError_t cudaGetDevice(int *ordinal) { return answer(ordinal, 0); }
API cudaError_t cudaDriverGetVersion(int *version) { return answer(version, device::CUDA_VERSION); }
API cudaError_t cudaRuntimeGetVersion(int *version) { return cudaDriverGetVersion(version); }

API cudaError_t cudaDeviceGetAttribute(int *value, cudaDeviceAttr which, int) {
    return answer(value, attribute(which));
}

API cudaError_t cudaGetDeviceProperties(cudaDeviceProp *card, int) {
    *card = {};
    strcpy(card->name, "Null H100");
    card->totalGlobalMem = device::MEMORY;
    card->major = attribute(cudaDevAttrComputeCapabilityMajor);
    card->multiProcessorCount = attribute(cudaDevAttrMultiProcessorCount);
    card->warpSize = attribute(cudaDevAttrWarpSize);
    card->maxThreadsPerBlock = attribute(cudaDevAttrMaxThreadsPerBlock);
    card->maxThreadsDim[0] = card->maxThreadsDim[1] = card->maxThreadsPerBlock;
    card->maxThreadsDim[2] = 64;
    card->maxGridSize[0] = attribute(cudaDevAttrMaxGridDimX);
    card->maxGridSize[1] = card->maxGridSize[2] = 0xFFFF;
    card->maxThreadsPerMultiProcessor = attribute(cudaDevAttrMaxThreadsPerMultiProcessor);
    card->maxBlocksPerMultiProcessor = attribute(cudaDevAttrMaxBlocksPerMultiprocessor);
    card->regsPerBlock = card->regsPerMultiprocessor = attribute(cudaDevAttrMaxRegistersPerBlock);
    card->sharedMemPerBlock = attribute(cudaDevAttrMaxSharedMemoryPerBlock);
    card->sharedMemPerBlockOptin = attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin);
    card->sharedMemPerMultiprocessor = attribute(cudaDevAttrMaxSharedMemoryPerMultiprocessor);
    card->l2CacheSize = attribute(cudaDevAttrL2CacheSize);
    card->memoryBusWidth = attribute(cudaDevAttrGlobalMemoryBusWidth);
    card->unifiedAddressing = 1;
    return cudaSuccess;
}

API const char *cudaGetErrorString(cudaError_t error) {
    switch (error) {
        case cudaErrorStreamCaptureUnsupported: return "the host waits during a capture";
        case cudaErrorStreamCaptureImplicit: return "the default stream would join a capture";
        case cudaErrorStreamCaptureIsolation: return "a capture waits for work outside it";
        case cudaErrorStreamCaptureInvalidated: return "a capture failed, or work has escaped it";
        default: return "the null GPU refuses";
    }
}

API const char *cudaGetErrorName(cudaError_t error) { return cudaGetErrorString(error); }

API cudaError_t cudaGetDriverEntryPointByVersion(const char *name, void **function, unsigned,
                                                 unsigned long long,
                                                 cudaDriverEntryPointQueryResult *status) {
    *function = dlsym(dlopen("libcuda.so.1", RTLD_NOW), name);
    // Torch looks up many that it never calls. This one takes no arguments, and succeeds.
    if (!*function) *function = dlsym(dlopen("libcudart.so.13", RTLD_NOW), "cudaGetLastError");
    return answer(status, cudaDriverEntryPointSuccess);
}

// Memory. Only copies to and from the host move any bytes.

API cudaError_t cudaMalloc(void **start, size_t bytes) {
    *start = device::allocate(bytes, cudaMemoryTypeDevice);
    return *start ? cudaSuccess : cudaErrorMemoryAllocation;
}

API cudaError_t cudaFree(void *start) { return device::release(start), cudaSuccess; }
API cudaError_t cudaFreeHost(void *start) { return cudaFree(start); }

API cudaError_t cudaHostAlloc(void **start, size_t bytes, unsigned) {
    return answer(start, device::allocate(bytes, cudaMemoryTypeHost));
}

API cudaError_t cudaMemGetInfo(size_t *free, size_t *total) {
    return answer(free, *total = device::MEMORY);
}

API cudaError_t cudaPointerGetAttributes(cudaPointerAttributes *found, const void *address) {
    *found = {};
    found->type = device::type_of(address);
    return cudaSuccess;
}

API cudaError_t cudaMemcpyAsync(void *to, const void *from, size_t bytes, cudaMemcpyKind,
                                cudaStream_t stream) {
    device::launch("memcpy", stream);
    if (device::owns(to) != device::owns(from)) {
        device::note("transfer", device::owns(to) ? "to the device" : "to the host");
        memcpy(to, from, bytes);
    }
    return cudaSuccess;
}

API cudaError_t cudaMemcpy(void *to, const void *from, size_t bytes, cudaMemcpyKind kind) {
    cudaMemcpyAsync(to, from, bytes, kind, nullptr);
    return device::wait(__func__);
}

API cudaError_t cudaMemcpy2DAsync(void *, size_t, const void *, size_t, size_t, size_t,
                                  cudaMemcpyKind, cudaStream_t stream) {
    return device::launch("memcpy", stream), cudaSuccess;
}

API cudaError_t cudaMemsetAsync(void *, int, size_t, cudaStream_t stream) {
    return device::launch("memset", stream), cudaSuccess;
}

// Kernels. The code that nvcc writes for `<<<...>>>` calls those with two underscores.

API void **__cudaRegisterFatBinary(void *) { return static_cast<void **>(device::new_handle()); }

API void __cudaRegisterFunction(void **, const void *stub, char *, const char *name) {
    kernel_names[stub] = name;
}

API unsigned __cudaPushCallConfiguration(dim3, dim3, size_t, cudaStream_t stream) {
    stream_of_next_launch = stream;
    return 0;
}

API cudaError_t __cudaPopCallConfiguration(dim3 *, dim3 *, size_t *, cudaStream_t *stream) {
    return answer(stream, stream_of_next_launch);
}

API cudaError_t __cudaGetKernel(void **kernel, const void *stub) { return answer(kernel, stub); }

API cudaError_t __cudaLaunchKernel(const void *kernel, dim3, dim3, void **, size_t,
                                   cudaStream_t stream) {
    return launch(kernel, stream);
}

API cudaError_t cudaLaunchKernel(const void *kernel, dim3, dim3, void **, size_t,
                                 cudaStream_t stream) {
    return launch(kernel, stream);
}

API cudaError_t cudaLaunchKernelExC(const cudaLaunchConfig_t *config, const void *kernel, void **) {
    return launch(kernel, config->stream);
}

API cudaError_t cudaFuncGetAttributes(cudaFuncAttributes *found, const void *) {
    *found = {};
    found->maxThreadsPerBlock = attribute(cudaDevAttrMaxThreadsPerBlock);
    found->ptxVersion = found->binaryVersion = 10 * attribute(cudaDevAttrComputeCapabilityMajor);
    found->numRegs = 32;
    return cudaSuccess;
}

API cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessor(int *blocks, const void *, int,
                                                              size_t) {
    return answer(blocks, 2);
}

API cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(int *blocks, const void *,
                                                                       int, size_t, unsigned) {
    return answer(blocks, 2);
}

// Streams and events.

API cudaError_t cudaDeviceGetStreamPriorityRange(int *least, int *greatest) {
    answer(least, 0);
    return answer(greatest, -5);
}

API cudaError_t cudaStreamCreateWithPriority(cudaStream_t *stream, unsigned, int) {
    return answer(stream, device::new_handle());
}

API cudaError_t cudaEventCreateWithFlags(cudaEvent_t *event, unsigned) {
    return answer(event, device::new_handle());
}

API cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
    return device::record(event, stream), cudaSuccess;
}

API cudaError_t cudaEventRecordWithFlags(cudaEvent_t event, cudaStream_t stream, unsigned) {
    return cudaEventRecord(event, stream);
}

API cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned) {
    return device::wait_for_event(stream, event);
}

API cudaError_t cudaEventElapsedTime(float *milliseconds, cudaEvent_t, cudaEvent_t) {
    return answer(milliseconds, 1);
}

API cudaError_t cudaEventSynchronize(cudaEvent_t) { return device::wait(__func__); }
API cudaError_t cudaDeviceSynchronize() { return device::wait(__func__); }

API cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
    bool is_beside_a_capture = capture_mode == cudaStreamCaptureModeRelaxed;
    return is_beside_a_capture && !device::capture_of(stream) ? cudaSuccess : device::wait(__func__);
}

// Graphs.

API cudaError_t cudaThreadExchangeStreamCaptureMode(cudaStreamCaptureMode *mode) {
    return std::swap(*mode, capture_mode), cudaSuccess;
}

API cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode) {
    return device::begin_capture(stream), cudaSuccess;
}

API cudaError_t cudaStreamEndCapture(cudaStream_t, cudaGraph_t *graph) {
    answer(graph, device::new_handle());
    return device::end_capture();
}

API cudaError_t cudaStreamIsCapturing(cudaStream_t stream, cudaStreamCaptureStatus *status) {
    bool is_captured = device::capture_of(stream);
    return answer(status, is_captured ? cudaStreamCaptureStatusActive : cudaStreamCaptureStatusNone);
}

API cudaError_t cudaStreamGetCaptureInfo(cudaStream_t stream, cudaStreamCaptureStatus *status,
                                         unsigned long long *capture, cudaGraph_t *graph,
                                         const cudaGraphNode_t **, const cudaGraphEdgeData **,
                                         size_t *num_dependencies) {
    answer(capture, device::capture_of(stream));
    answer(graph, device::new_handle());
    answer(num_dependencies, 0);
    return cudaStreamIsCapturing(stream, status);
}

API cudaError_t cudaGraphGetNodes(cudaGraph_t, cudaGraphNode_t *, size_t *count) {
    return answer(count, 1);  // Torch warns of a graph that has none.
}

API cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t *instance, cudaGraph_t,
                                              unsigned long long) {
    return answer(instance, device::new_handle());
}

API cudaError_t cudaGraphLaunch(cudaGraphExec_t, cudaStream_t stream) {
    return device::launch("graph", stream), cudaSuccess;
}
