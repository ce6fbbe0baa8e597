// The high-memory OS-LALM's second split v = C x, with the scaled multiplier d, for one direction (dz, dy, dx).
// (C x)_j = x_j - x_k with k = j + the direction. C has a row only where kappa > 0 at both j and k.

#include "common.cuh"

// Calls visit(offset, whether the grid goes on ahead, whether it goes on behind) for this thread's voxels.
template <class Visit>
INLINE void for_each_voxel(int dz, int dy, int dx, int nz, int ny, int nx, Visit visit)
{
    const int y = tile_y(), x = tile_x(), first = blockIdx.z * COLUMN_DEPTH;
    if (y >= ny || x >= nx) return;
    for (int z = first; z < min(first + COLUMN_DEPTH, nz); ++z)
        visit(voxel_offset(z, y, x, ny, nx), within(z + dz, nz) && within(y + dy, ny) && within(x + dx, nx),
              within(z - dz, nz) && within(y - dy, ny) && within(x - dx, nx));
}

// gradient += C'(C x - v - d) and count += |C|'|C| 1. Each voxel gathers its two rows, so no atomics are needed.
KERNEL splitting_terms(float* __restrict__ gradient, float* __restrict__ count, const float* __restrict__ x,
                       const float* __restrict__ v, const float* __restrict__ d, const float* __restrict__ kappa,
                       int dz, int dy, int dx, int nz, int ny, int nx)
{
    const long long step = voxel_offset(dz, dy, dx, ny, nx);
    for_each_voxel(dz, dy, dx, nz, ny, nx, [=](long long j, bool ahead, bool behind) {
        if (!(kappa[j] > 0.0f)) return;
        const auto residual = [=](long long row) { return x[row] - x[row + step] - v[row] - d[row]; };
        float sum = 0.0f, entries = 0.0f;
        if (ahead && kappa[j + step] > 0.0f) {
            sum += residual(j);
            entries += 2.0f;
        }
        if (behind && kappa[j - step] > 0.0f) {
            sum -= residual(j - step);
            entries += 2.0f;
        }
        gradient[j] += sum;
        count[j] += entries;
    });
}

// v = shrink(C x - d, threshold kappa_j kappa_k), then d += v - C x.
KERNEL splitting_update(float* __restrict__ v, float* __restrict__ d, const float* __restrict__ x,
                        const float* __restrict__ kappa, float threshold, int dz, int dy, int dx, int nz, int ny,
                        int nx)
{
    const long long step = voxel_offset(dz, dy, dx, ny, nx);
    for_each_voxel(dz, dy, dx, nz, ny, nx, [=](long long j, bool ahead, bool) {
        float target = 0.0f, removed = 0.0f;
        if (ahead && kappa[j] > 0.0f && kappa[j + step] > 0.0f) {
            const float limit = threshold * kappa[j] * kappa[j + step];
            target = x[j] - x[j + step] - d[j];
            removed = clamp(target, -limit, limit);
        }
        v[j] = target - removed;
        d[j] = -removed;
    });
}
