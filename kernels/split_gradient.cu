// OS-LALM's split gradient g, a first-order IIR filter of the subsets' gradients, fused with the restart test.

#include "common.cuh"

// With a = relaxation:
//     xi = sum over the support of (g - zeta)(zeta - e)      from the old g and e, unless partials is null
//     g  = rho / (rho + 1) (a zeta + (1 - a) g) + g / (rho + 1)
//     e  = a zeta + (1 - a) e
KERNEL split_update(double* __restrict__ partials, const float* zeta, float* e, float* g, const float* kappa,
                    float rho, float relaxation, long long count)
{
    // As a step towards zeta, g keeps its last bits when rho is small.
    const float gain = relaxation * rho / (rho + 1.0f);
    double xi = 0.0;
    FOR_EACH(i, count) {
        const float gradient = zeta[i], latest = e[i], filtered = g[i];
        if (partials && kappa[i] > 0.0f) xi += (double)(filtered - gradient) * (gradient - latest);
        g[i] = filtered + gain * (gradient - filtered);
        e[i] = relaxation * gradient + (1.0f - relaxation) * latest;
    }
    if (partials) store_block_sum(xi, partials);
}
