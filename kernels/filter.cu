// The blur that backends/gaussian.py defines, along one axis of the projections p.

#include "common.cuh"

constexpr int MOST_REACH = 16;

// A thread blurs one line at a time, in place, and keeps the samples that it has overwritten in a ring.
// p is (lines / step, count, step), so the threads of a warp read side by side unless the step is 1.
KERNEL blur_lines(float* __restrict__ p, long long lines, int count, int step, int reach, float ratio)
{
    __shared__ float rings[MOST_REACH][BLOCK];
    const int rank = threadIdx.x;
    FOR_EACH(line, lines) {
        float* const own = p + line / step * count * step + line % step;
        for (int i = 0; i < count; ++i) {
            const float centre = own[(long long)i * step];
            float sum = centre, total = 1.0f, tap = 1.0f, factor = ratio;
            for (int k = 1; k <= reach; ++k) {
                tap *= factor;  // ratio^(k²), since k² grows by the odd numbers.
                factor *= ratio * ratio;
                total += 2.0f * tap;
                for (int side = -k; side <= k; side += 2 * k) {
                    int j = i + side;
                    while (!within(j, count)) j = j < 0 ? -1 - j : 2 * count - 1 - j;
                    sum += tap * (j < i ? rings[j % MOST_REACH][rank] : own[(long long)j * step]);
                }
            }
            rings[i % MOST_REACH][rank] = centre;
            own[(long long)i * step] = sum / total;
        }
    }
}
