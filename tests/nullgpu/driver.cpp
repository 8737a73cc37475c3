// The functions of CUDA's driver that Triton, cuda-bindings and torch's own compilers call.

#include <dlfcn.h>

#include <fstream>
#include <sstream>
#include <string>

#include "device.h"

namespace {

enum Status { SUCCESS = 0, INVALID_VALUE = 1, NOT_SUPPORTED = 801 };
constexpr int MAX_THREADS_PER_BLOCK = 0;  // Among the attributes of a function.

struct Function {
    const std::string *image;  // It is whole only if it is text, as PTX is.
    std::string name;
};

struct Config {
    unsigned grid[3], block[3], shared;
    cudaStream_t stream;
};

template <typename Result, typename Value>
int answer(Result *result, Value value) {
    *result = (Result)value;
    return SUCCESS;
}

}  // namespace

extern "C" {
// If it is set, this executes each launch.
int (*on_launch)(const char *image, const char *name, const Config *config, void **parameters);
}

#define SUCCEEDS(name) \
    API int name() { return SUCCESS; }

SUCCEEDS(cuInit)
SUCCEEDS(cuCtxSetCurrent)
SUCCEEDS(cuCtxPushCurrent)
SUCCEEDS(cuCtxPopCurrent)
SUCCEEDS(cuCtxSetLimit)
SUCCEEDS(cuFuncSetAttribute)
SUCCEEDS(cuFuncSetCacheConfig)
SUCCEEDS(cuModuleUnload)

API int cuDriverGetVersion(int *version) { return answer(version, device::CUDA_VERSION); }
API int cuGetErrorString(int, const char **text) { return answer(text, "the null GPU refuses"); }
API int cuGetExportTable() { return NOT_SUPPORTED; }  // NVRTC asks for the driver's cache.
API int cuDeviceGet(int *card, int ordinal) { return answer(card, ordinal); }
API int cuDeviceGetAttribute(int *value, int which) { return answer(value, device::attribute(which)); }
API int cuDevicePrimaryCtxRetain(size_t *context) { return answer(context, 1); }
API int cuDevicePrimaryCtxGetState(int, unsigned *, int *is_active) { return answer(is_active, 1); }
API int cuCtxGetCurrent(size_t *context) { return answer(context, 1); }
API int cuCtxGetDevice(int *card) { return answer(card, 0); }
API int cuCtxGetLimit(size_t *limit) { return answer(limit, 0); }

API int cuGetProcAddress_v2(const char *name, void **function) {
    return answer(function, dlsym(dlopen("libcuda.so.1", RTLD_NOW), name));
}

// By this, Triton refuses a tensor that is on the host.
API int cuPointerGetAttribute(void **result, int, void *address) {
    return device::owns(address) ? answer(result, address) : INVALID_VALUE;
}

API int cuModuleLoadData(std::string **module, const char *image) {
    return answer(module, new std::string(image));
}

API int cuModuleLoad(std::string **module, const char *path) {
    std::stringstream image;
    image << std::ifstream(path).rdbuf();
    return answer(module, new std::string(image.str()));
}

API int cuModuleGetFunction(Function **function, const std::string *module, const char *name) {
    return answer(function, new Function{module, name});
}

API int cuFuncGetAttribute(int *value, int which) {
    bool is_limit = which == MAX_THREADS_PER_BLOCK;
    return answer(value, is_limit ? device::attribute(cudaDevAttrMaxThreadsPerBlock) : 0);
}

API int cuLaunchKernelEx(const Config *config, const Function *function, void **parameters) {
    const char *name = function->name.c_str();
    device::launch(name, config->stream);
    return on_launch ? on_launch(function->image->c_str(), name, config, parameters) : SUCCESS;
}

API int cuLaunchKernel(const Function *function, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                       unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared,
                       cudaStream_t stream, void **parameters) {
    Config config{{grid_x, grid_y, grid_z}, {block_x, block_y, block_z}, shared, stream};
    return cuLaunchKernelEx(&config, function, parameters);
}
