/* The decoder g(z) and its Jacobian, on the unknowns of a view. It is a linear basis, a network of
 * dense layers, or a coordinate decoder.
 *
 * A network carries a jet through its layers: row 0 is the value, and row 1 + j is its derivative
 * by latent coordinate j. The rows are `stride` apart. */
#include "fastrom_internal.h"

enum { BLOCK = FASTROM_BLOCK };

/* One block of a layer's outputs, for four rows of a jet. `weights` is [n_inputs][BLOCK]. Each is
 * read once for all four rows, whose sums stay in registers. */
static void multiply_four_rows(const float *weights, int n_inputs, const float *in, int stride,
                               float *out) {
    float sums0[BLOCK] = {0};
    float sums1[BLOCK] = {0};
    float sums2[BLOCK] = {0};
    float sums3[BLOCK] = {0};
    for (int i = 0; i < n_inputs; i++) {
        float in0 = in[i];
        float in1 = in[stride + i];
        float in2 = in[2 * stride + i];
        float in3 = in[3 * stride + i];
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#pragma GCC unroll 4 /* Unrolled whole, it would be vectorised along the wrong loop. */
#endif
        for (int k = 0; k < BLOCK; k++) {
            sums0[k] += in0 * weights[k];
            sums1[k] += in1 * weights[k];
            sums2[k] += in2 * weights[k];
            sums3[k] += in3 * weights[k];
        }
        weights += BLOCK;
    }
    memcpy(out, sums0, sizeof sums0);
    memcpy(out + stride, sums1, sizeof sums1);
    memcpy(out + 2 * stride, sums2, sizeof sums2);
    memcpy(out + 3 * stride, sums3, sizeof sums3);
}

/* The same for one row. Inlined by GCC, it would keep its sums in memory and not in registers. */
#if defined(__GNUC__) && !defined(__clang__)
__attribute__((noinline))
#endif
static void multiply_one_row(const float *weights, int n_inputs, const float *in, float *out) {
    float sums[BLOCK] = {0};
    for (int i = 0; i < n_inputs; i++) {
#if defined(__GNUC__) && !defined(__clang__) && __GNUC__ >= 8
#pragma GCC unroll 4
#endif
        for (int k = 0; k < BLOCK; k++) {
            sums[k] += in[i] * weights[k];
        }
        weights += BLOCK;
    }
    memcpy(out, sums, sizeof sums);
}

/* y = tanh(y) on a block: Lambert's continued fraction at an eighth of the argument, doubled three
 * times. Unlike tanhf it vectorises, and it is as exact as the single-precision weights. */
static void hyperbolic_tangents(float *y) {
    for (int k = 0; k < BLOCK; k++) {
        y[k] = y[k] > 10 ? 10 : y[k];
    }
    for (int k = 0; k < BLOCK; k++) {
        y[k] = y[k] < -10 ? -10 : y[k];
    }
    for (int k = 0; k < BLOCK; k++) {
        float x = y[k] / 8;
        float square = x * x;
        /* tanh(x) = top / bottom, tanh(2 x) = top2 / bottom2, and so on. */
        float top = x * (1 + square * (1.0f / 9 + square * (1.0f / 945)));
        float bottom = 1 + square * (4.0f / 9 + square * (1.0f / 63));
        float top2 = 2 * top * bottom;
        float bottom2 = top * top + bottom * bottom;
        float top4 = 2 * top2 * bottom2;
        float bottom4 = top2 * top2 + bottom2 * bottom2;
        y[k] = 2 * top4 * bottom4 / (top4 * top4 + bottom4 * bottom4);
    }
}

/* y = tanh(x) on a block, and its derivative. */
static void tanh_block(const float *x, float *y, float *derivative) {
    memcpy(y, x, BLOCK * sizeof *y);
    hyperbolic_tangents(y);
    for (int k = 0; k < BLOCK; k++) {
        derivative[k] = 1 - y[k] * y[k];
    }
}

/* y = x sigmoid(x) on a block, and its derivative. */
static void silu_block(const float *x, float *y, float *derivative) {
    for (int k = 0; k < BLOCK; k++) {
        y[k] = x[k] * 0.5f;
    }
    hyperbolic_tangents(y);
    for (int k = 0; k < BLOCK; k++) {
        float sigmoid = 0.5f + 0.5f * y[k];
        y[k] = x[k] * sigmoid;
        derivative[k] = sigmoid + y[k] * (1 - sigmoid);
    }
}

/* y = elu(x) on a block, and its derivative. */
static void elu_block(const float *x, float *y, float *derivative) {
    for (int k = 0; k < BLOCK; k++) {
        y[k] = x[k] > 0 ? x[k] : expm1f(x[k]);
        derivative[k] = x[k] > 0 ? 1 : y[k] + 1;
    }
}

/* Apply an activation to one block of a jet, in place. */
static void activate(int activation, float *jet, int n_rows, int stride) {
    float y[BLOCK];
    float derivative[BLOCK];
    if (activation == FASTROM_TANH) {
        tanh_block(jet, y, derivative);
    } else if (activation == FASTROM_SILU) {
        silu_block(jet, y, derivative);
    } else {
        elu_block(jet, y, derivative);
    }
    memcpy(jet, y, sizeof y);
    for (int row = 1; row < n_rows; row++) {
        for (int k = 0; k < BLOCK; k++) {
            jet[row * stride + k] *= derivative[k];
        }
    }
}

/* out = layer(in), where both are jets. */
static void run_layer(const fastrom_layer *layer, const float *in, float *out, int n_rows,
                      int stride) {
    int n_inputs = layer->n_inputs;
    for (int first = 0; first < layer->n_outputs; first += BLOCK) {
        const float *weights = layer->weights + (size_t)first * (size_t)n_inputs;
        float *block = out + first;
        int row = 0;
        for (; row + 4 <= n_rows; row += 4) {
            multiply_four_rows(weights, n_inputs, in + row * stride, stride, block + row * stride);
        }
        for (; row < n_rows; row++) {
            multiply_one_row(weights, n_inputs, in + row * stride, block + row * stride);
        }
        if (layer->bias) {
            for (int k = 0; k < BLOCK; k++) {
                block[k] += layer->bias[first + k];
            }
        }
        if (layer->activation != FASTROM_IDENTITY) {
            activate(layer->activation, block, n_rows, stride);
        }
    }
}

/* fastrom_decode for a network: the model's layers, and then the view's own. */
static void decode_network(fastrom_instance *rom, const fastrom_view *view, const double *z,
                           double *x, double *tangents) {
    const fastrom_model *model = rom->model;
    int dim = model->dim;
    int width = view->function.n_states;
    int stride = rom->stride;
    int n_tangents = tangents ? dim : 0;
    float *jet = rom->activations[0];
    float *spare = rom->activations[1];

    for (int i = 0; i < dim; i++) {
        jet[i] = (float)z[i];
    }
    for (int j = 0; j < n_tangents; j++) {
        for (int i = 0; i < dim; i++) {
            jet[(1 + j) * stride + i] = i == j ? 1.0f : 0.0f;
        }
    }
    for (int k = 0; k <= model->n_layers; k++) {
        const fastrom_layer *layer = k < model->n_layers ? &model->layers[k] : &view->lift;
        float *next = spare;
        run_layer(layer, jet, next, 1 + n_tangents, stride);
        spare = jet;
        jet = next;
    }
    for (int i = 0; i < width; i++) {
        x[i] += jet[i];
    }
    for (int j = 0; j < n_tangents; j++) {
        for (int i = 0; i < width; i++) {
            tangents[j * width + i] = jet[(1 + j) * stride + i];
        }
    }
}

/* Put the code of z in `code`, with its derivatives by the first `n_tangents` coordinates. */
static void run_head(fastrom_instance *rom, const double *z, int n_tangents) {
    const fastrom_model *model = rom->model;
    double *unit_vector = rom->channels; /* The trunk has not written them yet. */
    fastrom_run(&rom->head, &model->head, NULL, 0, NULL, z, rom->code, n_tangents > 0);
    for (int j = 0; j < n_tangents; j++) {
        clear(unit_vector, n_tangents);
        unit_vector[j] = 1;
        fastrom_jvps(&rom->head, unit_vector, 1, rom->code + (1 + j) * model->trunk.n_states);
    }
}

/* Add the jet of one point's channels to the unknowns that they are part of. */
static void spread_channels(const fastrom_instance *rom, const fastrom_view *view, int point,
                            double *x, double *tangents) {
    const fastrom_matrix *spread = &view->spread;
    int width = view->function.n_states;
    int n_channels = rom->model->trunk.n_outputs;
    int n_tangents = tangents ? rom->model->dim : 0;
    for (int channel = 0; channel < n_channels; channel++) {
        const double *jet = rom->channels + channel;
        int row = point * n_channels + channel;
        for (size_t k = spread->indptr[row]; k < spread->indptr[row + 1]; k++) {
            int i = (int)spread->indices[k];
            x[i] += spread->values[k] * jet[0];
            for (int j = 0; j < n_tangents; j++) {
                tangents[j * width + i] += spread->values[k] * jet[(1 + j) * n_channels];
            }
        }
    }
}

/* fastrom_decode for a coordinate decoder: the head once, and then the trunk at each point. */
static void decode_points(fastrom_instance *rom, const fastrom_view *view, const double *z,
                          double *x, double *tangents) {
    const fastrom_program *trunk = &rom->model->trunk;
    int code_length = rom->model->head.n_outputs;
    int n_axes = trunk->n_states - code_length;
    int n_tangents = tangents ? rom->model->dim : 0;
    const double *code_tangents = rom->code + trunk->n_states;
    double *channel_tangents = rom->channels + trunk->n_outputs;
    run_head(rom, z, n_tangents);
    if (tangents) {
        clear(tangents, n_tangents * view->function.n_states);
    }
    for (int point = 0; point < view->n_points; point++) {
        copy(rom->code + code_length, view->points + point * n_axes, n_axes);
        fastrom_run(&rom->trunk, trunk, NULL, 0, NULL, rom->code, rom->channels, n_tangents > 0);
        if (n_tangents > 0) {
            fastrom_jvps(&rom->trunk, code_tangents, n_tangents, channel_tangents);
        }
        spread_channels(rom, view, point, x, tangents);
    }
}

/* Add g(z) to x, [unknown]. A curved decoder writes its Jacobian to `tangents`, [latent][unknown],
 * unless that is NULL. A linear one's Jacobian is the view's basis. */
void fastrom_decode(fastrom_instance *rom, const fastrom_view *view, const double *z, double *x,
                    double *tangents) {
    const fastrom_model *model = rom->model;
    int width = view->function.n_states;
    if (has_coordinate_decoder(model)) {
        decode_points(rom, view, z, x, tangents);
    } else if (model->n_layers > 0) {
        decode_network(rom, view, z, x, tangents);
    } else if (width > 0) {
        for (int j = 0; j < model->dim; j++) {
            add_scaled(z[j], view->basis + j * width, x, width);
        }
    }
}
