// The exact transpose of Joseph's forward projection, for a flat detector.
//
// Forward, a ray takes one bilinear sample in each plane of voxels across its view's marching axis. So a voxel
// receives from the rays that cross its plane less than one voxel away, and those land inside the image of
// that square on the detector. Gathering them needs no atomics, writes each voxel once, and repeats exactly.
//
// p is (row, view of the batch, column), and views[i] is the entry of the table for view i of the batch.

#include "common.cuh"

// Components along the marching axis k and the two others, a and b, in voxels.
struct Vector {
    float k, a, b;
};

INLINE Vector operator+(Vector p, Vector q) { return {p.k + q.k, p.a + q.a, p.b + q.b}; }
INLINE Vector operator*(float factor, Vector p) { return {factor * p.k, factor * p.a, factor * p.b}; }
INLINE float inner(Vector p, Vector q) { return p.k * q.k + p.a * q.a + p.b * q.b; }

// A row of the table that tables.py fills. Rows and columns count from the middle of the detector.
struct alignas(16) FlatView {
    float axis;                      // (k, a, b) is (x, y, z) for 0, (y, x, z) for 1 and (z, x, y) for 2.
    float first_slice, end_slice;    // No ray touches any other slice.
    float unused;
    float slope_a[2], slope_b[2];    // The least and greatest a / k and b / k of any ray.
    Vector source;                   // From the centre of voxel 0.
    Vector middle, u, v;             // The ray to a pixel is middle + column u + row v.
    Vector to_column, to_row, to_depth;  // The inverse: a ray's column is its to_column over its to_depth.
    Vector edge;                     // A voxel's edges in mm.
};
static_assert(sizeof(FlatView) == 32 * sizeof(float), "the table has 32 numbers a view");

// p *= the length of the ray between two planes, so that the gather need not work it out for every voxel.
KERNEL ray_lengths(float* __restrict__ p, const float* __restrict__ table, const int* __restrict__ views,
                   int batch_views, int rows, int columns)
{
    FOR_EACH(i, (long long)rows * batch_views * columns) {
        const unsigned line = (unsigned)i / columns;
        const float column = (unsigned)i % columns - 0.5f * (columns - 1), row = line / batch_views - 0.5f * (rows - 1);
        const FlatView& view = reinterpret_cast<const FlatView*>(table)[views[line % batch_views]];
        const Vector ray = view.middle + column * view.u + row * view.v;
        const Vector mm = {ray.k * view.edge.k, ray.a * view.edge.a, ray.b * view.edge.b};
        p[i] *= sqrtf(inner(mm, mm)) / fabsf(ray.k);
    }
}

// Whether some slope brings a ray within one voxel of `across`, after `along` planes.
INLINE bool reachable(float along, float across, const float (&slope)[2])
{
    const float one = along * slope[0], other = along * slope[1];
    return across > fminf(one, other) - 1.0f && across < fmaxf(one, other) + 1.0f;
}

// What one view gives the voxel that lies at `to_voxel` from its source.
INLINE float gather(const FlatView& view, Vector to_voxel, const float* __restrict__ p, long long row_stride,
                    int rows, int columns)
{
    if (!reachable(to_voxel.k, to_voxel.a, view.slope_a) || !reachable(to_voxel.k, to_voxel.b, view.slope_b))
        return 0.0f;

    const float middle_column = 0.5f * (columns - 1), middle_row = 0.5f * (rows - 1);
    float left = -middle_column, right = middle_column, bottom = -middle_row, top = middle_row;
    const float depth = inner(view.to_depth, to_voxel);
    // A square that reaches the source's own plane has no bounded image, and every pixel is tried.
    if (fabsf(depth) > 1.001f * (fabsf(view.to_depth.a) + fabsf(view.to_depth.b))) {
        const float column = inner(view.to_column, to_voxel), row = inner(view.to_row, to_voxel);
        float low_column = 1e30f, high_column = -1e30f, low_row = 1e30f, high_row = -1e30f;
#pragma unroll
        for (int corner = 0; corner < 4; ++corner) {
            const float a = corner & 1 ? 1.0f : -1.0f, b = corner & 2 ? 1.0f : -1.0f;
            const float scale = __fdividef(1.0f, depth + a * view.to_depth.a + b * view.to_depth.b);
            const float c = scale * (column + a * view.to_column.a + b * view.to_column.b);
            const float r = scale * (row + a * view.to_row.a + b * view.to_row.b);
            low_column = fminf(low_column, c), high_column = fmaxf(high_column, c);
            low_row = fminf(low_row, r), high_row = fmaxf(high_row, r);
        }
        left = fmaxf(left, low_column), right = fminf(right, high_column);
        bottom = fmaxf(bottom, low_row), top = fminf(top, high_row);
        if (left > right || bottom > top) return 0.0f;
    }

    const int first_column = (int)ceilf(left + middle_column), last_column = (int)(right + middle_column);
    const int first_row = (int)ceilf(bottom + middle_row), last_row = (int)(top + middle_row);
    float sum = 0.0f;
    // Two or three turns each, as a rule: unrolling would only cost registers.
#pragma unroll 1
    for (int row = first_row; row <= last_row; ++row) {
        const Vector to_row = view.middle + (row - middle_row) * view.v;
#pragma unroll 1
        for (int column = first_column; column <= last_column; ++column) {
            const Vector ray = to_row + (column - middle_column) * view.u;
            const float travel = __fdividef(to_voxel.k, ray.k);
            const float weight_a = fmaxf(0.0f, 1.0f - fabsf(travel * ray.a - to_voxel.a));
            const float weight_b = fmaxf(0.0f, 1.0f - fabsf(travel * ray.b - to_voxel.b));
            sum += weight_a * weight_b * p[row * row_stride + column];
        }
    }
    return sum;
}

// out = A' p, or out += A' p, in the slices first_slice ... end_slice - 1. p has been through ray_lengths.
// Voxel columns where `wanted` (y, x) is 0 receive nothing.
KERNEL flat_transpose(float* __restrict__ out, int add, const unsigned char* __restrict__ wanted, int first_slice,
                      int end_slice, int ny, int nx, const float* __restrict__ p, const float* __restrict__ table,
                      const int* __restrict__ views, int batch_views, int rows, int columns)
{
    const int y = tile_y(), x = tile_x(), first = first_slice + blockIdx.z * COLUMN_DEPTH;
    if (y >= ny || x >= nx) return;
    float sums[COLUMN_DEPTH] = {};
    const int count = wanted[voxel_offset(0, y, x, ny, nx)] ? batch_views : 0;
    for (int i = 0; i < count; ++i) {
        // The whole block reads the same entry, which the cache broadcasts.
        const FlatView& view = reinterpret_cast<const FlatView*>(table)[views[i]];
        if (first >= view.end_slice || first + COLUMN_DEPTH <= view.first_slice) continue;
#pragma unroll
        for (int n = 0; n < COLUMN_DEPTH; ++n) {
            if (first + n >= end_slice) break;
            const float fx = x, fy = y, fz = first + n;
            const Vector voxel = {view.axis == 0.0f ? fx : view.axis == 1.0f ? fy : fz, view.axis == 0.0f ? fy : fx,
                                  view.axis == 2.0f ? fy : fz};
            sums[n] += gather(view, voxel + -1.0f * view.source, p + (long long)i * columns,
                              (long long)batch_views * columns, rows, columns);
        }
    }
#pragma unroll
    for (int n = 0; n < COLUMN_DEPTH; ++n) {
        if (first + n >= end_slice) break;
        const long long at = voxel_offset(first + n, y, x, ny, nx);
        out[at] = add ? out[at] + sums[n] : sums[n];
    }
}
