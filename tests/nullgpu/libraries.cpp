// The functions of cuBLAS and cuDNN from which torch needs an answer, and those that do work.
// Each piece of work counts as one launch, though the real libraries may make several.

#include "device.h"

namespace {

constexpr int SUCCESS = 0;
constexpr int VERSION[] = {9, 99, 0};
constexpr int FMA_MATH = 3;  // Without tensor cores, which torch accepts in any setting.

// What cuDNN expects of an algorithm for a convolution.
struct Performance {
    int algorithm, status;
    float milliseconds;
    size_t workspace;
    int is_deterministic, math_type, reserved[3];
};

// Torch gives each thread's handle its stream before it uses it.
thread_local cudaStream_t stream_of_handle;

}  // namespace

#define CREATES(name) \
    API int name(void **handle) { return *handle = device::new_handle(), SUCCESS; }
#define SETS_STREAM(name) \
    API int name(void *, cudaStream_t stream) { return stream_of_handle = stream, SUCCESS; }
#define LAUNCHES(name) \
    API int name() { return device::launch(#name, stream_of_handle), SUCCESS; }
// The arguments are the types of the parameters before that of the size.
#define NEEDS_NO_MEMORY(name, ...) \
    API int name(__VA_ARGS__, size_t *bytes) { return *bytes = 0, SUCCESS; }

CREATES(cublasCreate_v2)
CREATES(cublasLtCreate)
SETS_STREAM(cublasSetStream_v2)
LAUNCHES(cublasSgemm_v2)
LAUNCHES(cublasDgemm_v2)
LAUNCHES(cublasSgemmEx)
LAUNCHES(cublasGemmEx)
LAUNCHES(cublasSgemmStridedBatched)
LAUNCHES(cublasDgemmStridedBatched)
LAUNCHES(cublasGemmStridedBatchedEx)
LAUNCHES(cublasSgemv_v2)
LAUNCHES(cublasDgemv_v2)
LAUNCHES(cublasSdot_v2)
LAUNCHES(cublasDdot_v2)
LAUNCHES(cublasDotEx)

API size_t cublasLtGetVersion() { return 130100; }

API int cublasLtMatmulAlgoGetHeuristic(void *, void *, void *, void *, void *, void *, void *, int,
                                       void *, int *num_found) {
    return *num_found = 1, SUCCESS;
}

API int cublasLtMatmul(void *, void *, void *, void *, void *, void *, void *, void *, void *,
                       void *, void *, void *, void *, void *, size_t, cudaStream_t stream) {
    return device::launch(__func__, stream), SUCCESS;
}

CREATES(cudnnCreate)
SETS_STREAM(cudnnSetStream)
LAUNCHES(cudnnBatchNormalizationForwardTrainingEx)
LAUNCHES(cudnnBatchNormalizationForwardInference)
LAUNCHES(cudnnBatchNormalizationBackwardEx)
NEEDS_NO_MEMORY(cudnnGetBatchNormalizationForwardTrainingExWorkspaceSize,
                void *, int, int, void *, void *, void *, void *, void *)
NEEDS_NO_MEMORY(cudnnGetBatchNormalizationTrainingExReserveSpaceSize,
                void *, int, int, void *, void *)
NEEDS_NO_MEMORY(cudnnGetBatchNormalizationBackwardExWorkspaceSize,
                void *, int, int, void *, void *, void *, void *, void *, void *, void *)

// Torch accepts any release of cuDNN 9 that is no older than its own, so this one is 9.99.0.
API size_t cudnnGetVersion() { return 99900; }
API int cudnnGetProperty(int part, int *number) { return *number = VERSION[part], SUCCESS; }
API size_t cudnnGetCudartVersion() { return device::CUDA_VERSION; }

#define CONVOLUTION(kind)                                                                   \
    LAUNCHES(cudnnConvolution##kind)                                                        \
    NEEDS_NO_MEMORY(cudnnGetConvolution##kind##WorkspaceSize,                               \
                    void *, void *, void *, void *, void *, int)                            \
    API int cudnnGetConvolution##kind##Algorithm_v7(void *, void *, void *, void *, void *, \
                                                    int, int *num_found, Performance *best) { \
        *best = {.algorithm = 1, .is_deterministic = 1, .math_type = FMA_MATH};             \
        return *num_found = 1, SUCCESS;                                                     \
    }

CONVOLUTION(Forward)
CONVOLUTION(BackwardData)
CONVOLUTION(BackwardFilter)
