// The state of the null GPU, which its runtime, its driver and its libraries share.

#include <cuda_runtime_api.h>

#include <cstddef>

#define API extern "C"

namespace device {

constexpr size_t MEMORY = size_t{80} << 30;
constexpr int CUDA_VERSION = 13000;

// The runtime and the driver number their attributes alike.
int attribute(int which);
// A value for a stream, an event or the like, which no other has.
void *new_handle();

// Memory of the type "host" is pinned.
void *allocate(size_t bytes, cudaMemoryType type);
void release(void *start);
cudaMemoryType type_of(const void *address);
inline bool owns(const void *address) { return type_of(address) == cudaMemoryTypeDevice; }

// Counts an event under its kind, such as "launch", and its name.
void note(const char *kind, const char *name);
void launch(const char *name, cudaStream_t stream);
// The host waits for the device, which a capture does not allow.
cudaError_t wait(const char *name);

void begin_capture(cudaStream_t stream);
cudaError_t end_capture();
// That of the capture in which the stream takes part, or else 0.
unsigned long long capture_of(cudaStream_t stream);
void record(cudaEvent_t event, cudaStream_t stream);
cudaError_t wait_for_event(cudaStream_t stream, cudaEvent_t event);

}  // namespace device
