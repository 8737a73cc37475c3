// What the driver and the generated code agree on.
#include <stdint.h>

// One value for each neuron of a tile, side by side. The next step's are `stride` bytes further.
typedef struct {
    char *data;
    int64_t stride;
} Row;

// Runs some steps over a tile. The rows are padded to a multiple of GRAIN neurons.
typedef void Scan(const Row *rows, int64_t steps, int64_t count);

#define GRAIN 32  // Two of the widest vectors.
