// What all kernels share. Volumes are (z, y, x), and every offset into one has 64 bits.
// The back end reads the `constexpr int` lines and the kernels' signatures, so each stands once.

constexpr int BLOCK = 256;
constexpr int TILE_X = 32;
constexpr int TILE_Y = 8;
[[maybe_unused]] constexpr int COLUMN_DEPTH = 4;  // The slices that a thread keeps in registers.
static_assert(TILE_X * TILE_Y == BLOCK, "a tile has one thread for each voxel column");

// Room for three blocks on a multiprocessor allows 80 registers a thread, with which no kernel spills.
#define KERNEL extern "C" __global__ __launch_bounds__(BLOCK, 3) void
#define INLINE __device__ __forceinline__

// A grid-stride loop: a warp reads one contiguous run at each step.
#define FOR_EACH(i, count) \
    for (long long i = (long long)blockIdx.x * BLOCK + threadIdx.x; i < (count); i += (long long)gridDim.x * BLOCK)

INLINE int tile_x() { return blockIdx.x * TILE_X + threadIdx.x; }
INLINE int tile_y() { return blockIdx.y * TILE_Y + threadIdx.y; }
INLINE int thread_rank() { return threadIdx.y * blockDim.x + threadIdx.x; }

INLINE long long voxel_offset(int z, int y, int x, int ny, int nx) { return ((long long)z * ny + y) * nx + x; }

INLINE bool within(int index, int count) { return (unsigned)index < (unsigned)count; }

INLINE float clamp(float value, float low, float high) { return fminf(fmaxf(value, low), high); }

// Unlike clamp, this lets NaN through, so that a run that has diverged is noticed.
INLINE float step_in_box(float x, float gradient, float curvature, float lower, float upper)
{
    const float moved = curvature == 0.0f ? x : x - gradient / curvature;
    return moved < lower ? lower : moved > upper ? upper : moved;
}

// partials[this block] = the sum of `value` over the block. Every thread must call it, and a barrier must
// come before a second call. The order is fixed and no atomics take part, so a sum repeats to the last bit.
INLINE void store_block_sum(double value, double* partials)
{
    __shared__ double sums[BLOCK];
    const int rank = thread_rank();
    sums[rank] = value;
    for (int half = BLOCK / 2; half > 0; half /= 2) {
        __syncthreads();
        if (rank < half) sums[rank] += sums[rank + half];
    }
    if (rank == 0) partials[voxel_offset(blockIdx.z, blockIdx.y, blockIdx.x, gridDim.y, gridDim.x)] = sums[0];
}
