/* g(z) = B h(z) and its Jacobian, on the unknowns of a view. Rows of the activations are the
 * value, then one derivative for each latent coordinate. */
#include "fastrom_internal.h"

enum { BLOCK = FASTROM_BLOCK };

/* Each weight is read once for four rows, whose sums stay in registers. */
static void four_rows(const float *w, int n, const float *in, int stride, float *out) {
    float a[BLOCK] = {0}, b[BLOCK] = {0}, c[BLOCK] = {0}, d[BLOCK] = {0};
    for (int i = 0; i < n; i++, w += BLOCK) {
        float p = in[i], q = in[stride + i], r = in[2 * stride + i], s = in[3 * stride + i];
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#pragma GCC unroll 4 /* Unrolled whole, it would be vectorised along the wrong loop. */
#endif
        for (int k = 0; k < BLOCK; k++) {
            a[k] += p * w[k];
            b[k] += q * w[k];
            c[k] += r * w[k];
            d[k] += s * w[k];
        }
    }
    memcpy(out, a, sizeof a);
    memcpy(out + stride, b, sizeof b);
    memcpy(out + 2 * stride, c, sizeof c);
    memcpy(out + 3 * stride, d, sizeof d);
}

static void one_row(const float *w, int n, const float *in, float *out) {
    float a[BLOCK] = {0};
    for (int i = 0; i < n; i++, w += BLOCK)
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#pragma GCC unroll 4
#endif
        for (int k = 0; k < BLOCK; k++) a[k] += in[i] * w[k];
    memcpy(out, a, sizeof a);
}

/* Lambert's continued fraction at an eighth of the argument, doubled three times. Unlike tanhf
 * it vectorises, and it is as exact as the single-precision weights. */
static void hyperbolic_tangents(float *y) {
    for (int k = 0; k < BLOCK; k++) y[k] = y[k] > 10 ? 10 : y[k];
    for (int k = 0; k < BLOCK; k++) y[k] = y[k] < -10 ? -10 : y[k];
    for (int k = 0; k < BLOCK; k++) {
        float x = y[k] / 8, square = x * x;
        float top = x * (1 + square * (1.0f / 9 + square * (1.0f / 945)));
        float bottom = 1 + square * (4.0f / 9 + square * (1.0f / 63));
        float top2 = 2 * top * bottom, bottom2 = top * top + bottom * bottom;
        float top4 = 2 * top2 * bottom2, bottom4 = top2 * top2 + bottom2 * bottom2;
        y[k] = 2 * top4 * bottom4 / (top4 * top4 + bottom4 * bottom4);
    }
}

static void activate(int kind, float *out, int count, int stride) {
    float y[BLOCK], slope[BLOCK];
    for (int k = 0; k < BLOCK; k++) y[k] = out[k] * (kind == FASTROM_SILU ? 0.5f : 1.0f);
    if (kind != FASTROM_ELU) hyperbolic_tangents(y);
    for (int k = 0; k < BLOCK && kind == FASTROM_TANH; k++) slope[k] = 1 - y[k] * y[k];
    for (int k = 0; k < BLOCK && kind == FASTROM_SILU; k++) {
        float gate = 0.5f + 0.5f * y[k];
        y[k] = out[k] * gate;
        slope[k] = gate + y[k] * (1 - gate);
    }
    for (int k = 0; k < BLOCK && kind == FASTROM_ELU; k++) {
        y[k] = out[k] > 0 ? out[k] : expm1f(out[k]);
        slope[k] = out[k] > 0 ? 1 : y[k] + 1;
    }
    memcpy(out, y, sizeof y);
    for (int row = 1; row < count; row++)
        for (int k = 0; k < BLOCK; k++) out[row * stride + k] *= slope[k];
}

static void run_layer(const fastrom_layer *layer, const float *in, float *out, int count,
                      int stride) {
    for (int first = 0; first < layer->n_outputs; first += BLOCK) {
        const float *weights = layer->weights + (size_t)first * (size_t)layer->n_inputs;
        int row = 0;
        for (; row + 4 <= count; row += 4)
            four_rows(weights, layer->n_inputs, in + row * stride, stride,
                      out + row * stride + first);
        for (; row < count; row++)
            one_row(weights, layer->n_inputs, in + row * stride, out + row * stride + first);
        if (layer->bias)
            for (int k = 0; k < BLOCK; k++) out[first + k] += layer->bias[first + k];
        if (layer->activation != FASTROM_IDENTITY)
            activate(layer->activation, out + first, count, stride);
    }
}

static void decode_points(fastrom_instance *rom, const fastrom_view *view, const double *z, double *x,
                          double *tangent) {
    const fastrom_program *head = &rom->model->head, *trunk = &rom->model->trunk;
    const fastrom_matrix *spread = &view->spread;
    int p = tangent ? rom->model->dim : 0, width = view->function.n_states;
    int n_axes = trunk->n_states - head->n_outputs, n_channels = trunk->n_outputs;
    fastrom_run(&rom->head, head, NULL, 0, NULL, z, rom->code, p);
    for (int j = 0; j < p; j++) {
        clear(rom->channels, p);
        rom->channels[j] = 1;
        fastrom_push(&rom->head, rom->channels, 1, rom->code + (1 + j) * trunk->n_states);
        clear(tangent + j * width, width);
    }
    for (int point = 0; point < view->n_points; point++) {
        copy(rom->code + head->n_outputs, view->points + point * n_axes, n_axes);
        fastrom_run(&rom->trunk, trunk, NULL, 0, NULL, rom->code, rom->channels, p);
        if (p) fastrom_push(&rom->trunk, rom->code + trunk->n_states, p, rom->channels + n_channels);
        for (int c = 0, row = point * n_channels; c < n_channels; c++, row++)
            for (size_t k = spread->indptr[row]; k < spread->indptr[row + 1]; k++) {
                int i = (int)spread->indices[k];
                x[i] += spread->values[k] * rom->channels[c];
                for (int j = 0; j < p; j++)
                    tangent[j * width + i] += spread->values[k] * rom->channels[(1 + j) * n_channels + c];
            }
    }
}

/* Adds g(z) to x. A network's Jacobian goes to `tangent`, unless that is NULL. */
void fastrom_decode(fastrom_instance *rom, const fastrom_view *view, const double *z, double *x,
                    double *tangent) {
    const fastrom_model *model = rom->model;
    int p = model->dim, width = view->function.n_states, stride = rom->features;
    if (is_pointwise(model)) {
        decode_points(rom, view, z, x, tangent);
        return;
    }
    if (model->n_layers == 0) {
        for (int j = 0; j < p && width; j++) add_scaled(z[j], view->basis + j * width, x, width);
        return;
    }
    int count = tangent ? 1 + p : 1;
    float *in = rom->activations[0], *out = rom->activations[1];
    for (int row = 0; row < count; row++)
        for (int j = 0; j < p; j++) in[row * stride + j] = row ? (float)(row == 1 + j) : (float)z[j];
    for (int k = 0; k <= model->n_layers; k++) {
        float *result = out;
        run_layer(k < model->n_layers ? &model->layers[k] : &view->lift, in, out, count, stride);
        out = in;
        in = result;
    }
    for (int i = 0; i < width; i++) x[i] += in[i];
    for (int row = 1; row < count; row++)
        for (int i = 0; i < width; i++) tangent[(row - 1) * width + i] = in[row * stride + i];
}
