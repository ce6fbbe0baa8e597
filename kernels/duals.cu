// The default solver's step on the rays, as backends/interface.py defines it under RayMetric.
// The layout of p, of the data and of a launch's views is that of weighting.cu.

#include "common.cuh"

INLINE int row_sum_bits(int columns) { return columns >= 768 ? 4 : 2; }  // As in backends/interface.py.
INLINE int row_sum_count(int columns) { return ((columns - 1) >> row_sum_bits(columns)) + 1; }

// root_row_sums = the root of the greatest p in each run of the columns that share a row sum.
KERNEL keep_row_sums(float* __restrict__ root_row_sums, const float* __restrict__ p, const int* __restrict__ slots,
                  const int* __restrict__ places, int views, int batch_views, int rows, int columns)
{
    const int runs = row_sum_count(columns), bits = row_sum_bits(columns);
    FOR_EACH(i, (long long)rows * views * runs) {
        const unsigned line = (unsigned)i / runs, run = (unsigned)i % runs;
        const unsigned row = line / views, view = line % views;
        const float* own = p + voxel_offset(row, places[view], 0, batch_views, columns);
        float most = 0.0f;
        for (int column = run << bits; column < min((int)(run + 1) << bits, columns); ++column)
            most = fmaxf(most, own[column]);
        root_row_sums[voxel_offset(slots[view], row, run, rows, runs)] = sqrtf(most);
    }
}

// A thread solves one detector row's tridiagonal system at a time, by elimination and back substitution.
// `scratch` is (2, column, thread), so that a warp's accesses to it are contiguous. Without `shifted_duals`, it is a trial.
KERNEL step_duals(float* __restrict__ p, float* __restrict__ shifted_duals, const float* __restrict__ w,
                        const float* __restrict__ root_row_sums, float* __restrict__ scratch, float stiffness,
                        float overlap, float squared_length, float relaxation, const int* __restrict__ slots,
                        const int* __restrict__ places, int views, int batch_views, int rows, int columns)
{
    const long long threads = (long long)gridDim.x * BLOCK;
    float* const pivots = scratch + (long long)blockIdx.x * BLOCK + threadIdx.x;
    float* const sums = pivots + threads * columns;
    const int bits = row_sum_bits(columns);
    const float root_stiffness = sqrtf(stiffness);
    FOR_EACH(line, (long long)rows * views) {
        const unsigned row = (unsigned)line / views, view = (unsigned)line % views;
        float* const own = p + voxel_offset(row, places[view], 0, batch_views, columns);
        const long long data = voxel_offset(slots[view], row, 0, rows, columns);
        const float* const roots = root_row_sums + voxel_offset(slots[view], row, 0, rows, row_sum_count(columns));
        float pivot = 0.0f, sum = 0.0f;
        for (int i = 0; i < columns; ++i) {
            const float root = root_stiffness * roots[i >> bits], weight = w[data + i];
            const float coupling = overlap * root * weight / (1.0f + weight * root * root);
            const float residual = shifted_duals ? own[i] - shifted_duals[data + i] : own[i];
            const int neighbours = (i > 0) + (i < columns - 1);
            pivot = 1.0f / (1.0f + coupling * root + squared_length * (neighbours - squared_length * pivot));
            sum = (coupling * residual + squared_length * sum) * pivot;
            own[i] = residual;
            pivots[i * threads] = pivot;
            sums[i * threads] = sum;
        }
        float shared = 0.0f;
        for (int i = columns - 1; i >= 0; --i) {
            const float root = root_stiffness * roots[i >> bits], weight = w[data + i];
            shared = sums[i * threads] + squared_length * pivots[i * threads] * shared;
            const float move = relaxation * (own[i] - root * shared) / (1.0f + weight * root * root);
            if (shifted_duals) shifted_duals[data + i] += move;
            own[i] = weight * move;
        }
    }
}
