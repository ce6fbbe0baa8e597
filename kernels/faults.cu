// The detector's faults in the data term, as backends/faults.py defines them.
// The layout of p, of the data and of a launch's views is that of weighting.cu. The sketch holds four bytes
// in each float, and `grouped_views` gives the scan's view at each place of p.

#include "common.cuh"

constexpr int BASES = 3;
constexpr int VALUES = 0, SUMS = BASES, CHANGES = 2 * BASES, CURVATURES = 3 * BASES, MEAN = 4 * BASES;
constexpr int LEVELS = 256;

INLINE int code_of(const float* sketch, int slot, int row, int column, int rows, int columns)
{
    return ((const unsigned char*)sketch)[voxel_offset(slot, row, column, rows, (columns + 3) & ~3)];
}

// Without `tables` there are no offsets. With `y`, the result is for the misfit.
KERNEL allow_for_faults(float* __restrict__ p, const float* __restrict__ y, const float* __restrict__ w,
                        const float* __restrict__ sketch, const float* __restrict__ levels,
                        const float* __restrict__ tables, const int* __restrict__ grouped_views, float noise_bound,
                        float first_time, float time_step, const int* __restrict__ slots,
                        const int* __restrict__ places, int views, int batch_views, int rows, int columns)
{
    const long long pixels = (long long)rows * columns;
    FOR_EACH(i, pixels * views) {
        const unsigned line = (unsigned)i / columns, column = (unsigned)i % columns;
        const unsigned row = line / views, view = line % views;
        const long long ray = voxel_offset(row, places[view], column, batch_views, columns);
        const long long datum = voxel_offset(slots[view], row, column, rows, columns);
        const int code = code_of(sketch, slots[view], row, column, rows, columns);
        float value = p[ray];
        if (tables) {
            const float* const own = tables + (long long)row * columns + column;
            const float time = first_time + time_step * grouped_views[places[view]];
            value += own[VALUES * pixels] + time * own[(VALUES + 1) * pixels]
                   + (levels[code] - own[MEAN * pixels]) * own[(VALUES + 2) * pixels];
        }
        const float miss = value - levels[code], least = levels[LEVELS + code];
        if (miss * miss > least && w[datum] > 0.0f) {
            const float bound = sqrtf(least + noise_bound / w[datum]);
            const float excess = miss - clamp(miss, -bound, bound);
            if (!y) {
                value -= excess;
            } else if (excess != 0.0f) {
                const float error = value - y[datum];
                value = y[datum] + sqrtf(fmaxf(error * error - excess * excess, 0.0f));
            }
        }
        p[ray] = value;
    }
}

// A thread sums one pixel's views in their order, so the sums repeat to the last bit.
KERNEL gather_offsets(float* __restrict__ tables, const float* __restrict__ p, const float* __restrict__ sketch,
                      const float* __restrict__ levels, const int* __restrict__ grouped_views, float first_time,
                      float time_step, const int* __restrict__ slots, const int* __restrict__ places, int views,
                      int batch_views, int rows, int columns)
{
    const long long pixels = (long long)rows * columns;
    FOR_EACH(pixel, pixels) {
        const unsigned row = (unsigned)pixel / columns, column = (unsigned)pixel % columns;
        const float mean = tables[MEAN * pixels + pixel];
        float constant = 0.0f, drifting = 0.0f, with_signal = 0.0f;
        for (int view = 0; view < views; ++view) {
            const float change = p[voxel_offset(row, places[view], column, batch_views, columns)];
            constant += change;
            drifting += (first_time + time_step * grouped_views[places[view]]) * change;
            with_signal += (levels[code_of(sketch, slots[view], row, column, rows, columns)] - mean) * change;
        }
        tables[CHANGES * pixels + pixel] += constant;
        tables[(CHANGES + 1) * pixels + pixel] += drifting;
        tables[(CHANGES + 2) * pixels + pixel] += with_signal;
    }
}

KERNEL step_offsets(float* __restrict__ tables, float stiffness, float gain, float memory, float prior, float bound,
                    float tolerance, float tail, long long pixels)
{
    FOR_EACH(i, BASES * pixels) {
        float* const own = tables + i;
        const float curvature = stiffness * own[CURVATURES * pixels], change = own[CHANGES * pixels];
        const float pulled = curvature * own[VALUES * pixels] - own[SUMS * pixels] - gain * change;
        const float held = clamp(pulled / (curvature + prior), -bound, bound);
        const float rest = pulled - (curvature + prior) * held, tolerated = tolerance * own[CURVATURES * pixels];
        own[VALUES * pixels] = held + (rest - clamp(rest, -tolerated, tolerated)) / (curvature + tail);
        own[SUMS * pixels] += memory * change;
        own[CHANGES * pixels] = 0.0f;
    }
}
