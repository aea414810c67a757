"""A linear model's loss and gradient in closed form, as compiled loops over one batch.

`Loss` says what follows the product. Sums over a sample's outputs are taken in float64.
"""

from typing import Any, NamedTuple

import numpy as np

from snvrg.models.compiling import compiled, vectorised

Array = np.ndarray
CROSS_ENTROPY, SIGMOID, SQUARED, HUBER, TUKEY = range(5)


class Loss(NamedTuple):
    kind: int
    setting: float  # Huber's δ, or Tukey's c
    classes: int  # 0 for numbers. With one more than there are outputs, the first score is zero.
    strength: float  # of the nonconvex penalty


@vectorised
def _to_slopes(scores: Array, targets: Array, loss: Any, weight: float) -> Array:
    """Replace the scores, as (output, sample), by `weight` times the slopes. Return the losses."""
    outputs, count = scores.shape
    if loss[0] == CROSS_ENTROPY and outputs == 1:
        return _of_margins(scores[0], targets, weight)
    own, losses = np.zeros(max(loss[2], outputs)), np.empty(count)
    for i in range(count):
        own[0] = 0
        for k in range(outputs):
            own[len(own) - outputs + k] = scores[k, i]
        losses[i] = of_sample(own, targets[i], loss)
        for k in range(outputs):
            scores[k, i] = weight * own[len(own) - outputs + k]
    return losses


@vectorised
def of_sample(scores: Array, target: Any, loss: Any) -> float:
    """Replace one sample's scores, with any first zero, by their slopes, and return the loss."""
    kind, setting, classes, _ = loss
    if kind <= SIGMOID:
        return _of_probabilities(scores, int(target), kind)
    total = 0.0
    for k in range(len(scores)):
        residual = scores[k] - ((k == target) * 1.0 if classes else target * 1.0)
        value, slope = _of_residual(residual, kind, setting)
        total, scores[k] = total + value, slope / len(scores)
    return total / len(scores)


@vectorised
def _of_margins(margins: Array, labels: Array, weight: float) -> Array:
    """Binary logistic regression, where the loss costs as much as a sparse product."""
    losses = np.empty(len(margins))
    for i in range(len(margins)):
        sign = 2.0 * labels[i] - 1
        margin = sign * margins[i]
        small = np.exp(-abs(margin))
        losses[i] = np.log(1 + small) + max(-margin, 0.0)
        margins[i] = -sign * weight * (small if margin > 0 else 1.0) / (1 + small)
    return losses


@vectorised
def losses_and_slopes(products: Array, targets: Array, loss: Any, curvature: bool) -> Any:
    """For products as (sample, output). The curvatures are differences along each slope."""
    scores, kind = products.T.astype(np.float64).copy(), products.dtype
    nudged = scores.copy() if curvature else scores[:, :0].copy()
    losses, curvatures = _to_slopes(scores, targets, loss, 1.0), np.zeros(nudged.shape[1])
    if curvature:
        for i in range(len(losses)):
            size, steps = 0.0, len(scores)
            for k in range(steps):
                size += scores[k, i] ** 2
            for k in range(steps):
                nudged[k, i] += 1e-4 * (scores[k, i] / np.sqrt(size) if size else k == 0)
        _to_slopes(nudged, targets, loss, 1.0)
        for k in range(len(scores)):
            curvatures += (1e4 * (nudged[k] - scores[k])) ** 2
    return losses.astype(kind), scores.T.astype(kind).copy(), np.sqrt(curvatures).astype(kind)


@vectorised
def _of_probabilities(scores: Array, label: int, kind: int) -> float:
    largest = scores[0]
    for score in scores:
        largest = max(largest, score)
    margin, total = scores[label] - largest, 0.0
    for k in range(len(scores)):
        scores[k] = 1.0 if scores[k] == largest else np.exp(scores[k] - largest)
        total += scores[k]
    right = scores[label] / total
    factor = 1.0 if kind == CROSS_ENTROPY else right
    for k in range(len(scores)):
        scores[k] *= factor / total
    scores[label] -= factor
    return np.log(total) - margin if kind == CROSS_ENTROPY else 1 - right


@vectorised
def _of_residual(r: float, kind: int, setting: float) -> tuple[float, float]:
    if kind == TUKEY:
        ratio = 1.0 if abs(r) > setting else (r / setting) ** 2
        return setting**2 / 6 * ratio * (3 + ratio * (ratio - 3)), r * (1 - ratio) ** 2
    if kind == HUBER and abs(r) > setting:
        return setting * (abs(r) - setting / 2), setting * np.sign(r)
    return r * r / 2, r


@vectorised
def _penalise(weights: Array, gradient: Array, strength: float) -> float:
    """Set `gradient` to that of the penalty, and return the penalty."""
    if not strength:
        gradient[:] = 0
        return 0.0
    one, twice, total = (
        weights.dtype.type(1),
        weights.dtype.type(2 * strength),
        weights.dtype.type(0),
    )
    for j in range(len(weights)):
        inverse = one / (one + weights[j] * weights[j])
        total += weights[j] * weights[j] * inverse
        gradient[j] = twice * weights[j] * inverse * inverse
    return strength * total


@vectorised
def _slopes(scores: Array, targets: Array, bias: Array, loss: Any) -> float:
    """Replace the products by the mean loss's derivatives, and return it."""
    for k in range(len(bias)):
        scores[k] += bias[k]
    return _to_slopes(scores, targets, loss, 1 / len(targets)).mean()


@vectorised
def _start(scores: Array, targets: Array, weight: Array, bias: Array, loss: Any) -> Any:
    """From the products to the slopes, the loss, the penalty's gradient, and all of the bias's."""
    of_weight, of_bias = np.empty_like(weight), np.empty_like(bias)
    value = _slopes(scores, targets, bias, loss) + _penalise(bias, of_bias, loss[3])
    for k in range(len(weight)):
        value += _penalise(weight[k], of_weight[k], loss[3])
    for k in range(len(bias)):
        of_bias[k] += scores[k].sum()
    return value, of_weight, of_bias


@vectorised
def _drift(
    x: Array, reference: Array, estimate: Array, lr: float, decay: float, strength: float
) -> float:
    """The part of a step that involves no sample. It returns the penalty before it."""
    rate, kept, total = x.dtype.type(lr), x.dtype.type(1 - lr * decay), 0.0
    if strength:
        pull = np.empty_like(x)
        total = _penalise(x, pull, strength)
        if len(estimate):
            there = np.empty_like(x)
            _penalise(reference, there, strength)
            for j in range(len(x)):
                pull[j] = pull[j] - there[j] + estimate[j]
        estimate = pull
    if len(estimate):
        for j in range(len(x)):
            x[j] = kept * x[j] - rate * estimate[j]
    elif decay:
        x *= kept
    return total


@vectorised
def _move(
    scores: Array, earlier: Array, targets: Array, arrays: Any, loss: Any, lr: float, decay: float
) -> float:
    """A step but for the samples' part of the weight's, whose factors it leaves in `scores`."""
    weight, bias, weight_then, bias_then, weight_estimate, bias_estimate = arrays
    value = _slopes(scores, targets, bias, loss)
    if len(weight_then):
        _slopes(earlier, targets, bias_then, loss)
        scores -= earlier
    scores *= -lr
    value += _drift(
        weight.ravel(), weight_then.ravel(), weight_estimate.ravel(), lr, decay, loss[3]
    )
    value += _drift(bias, bias_then, bias_estimate, lr, decay, loss[3])
    for k in range(len(bias)):
        bias[k] += scores[k].sum()
    return value


@vectorised
def _four(rows: Array, i: int) -> Any:
    """Past the batch's end, the last one is repeated."""
    last = len(rows) - 1
    return rows[i], rows[min(i + 1, last)], rows[min(i + 2, last)], rows[min(i + 3, last)]


@vectorised
def _dense_products(inputs: Array, weight: Array) -> Array:
    """As (output, sample). Four samples share each reading of a weight."""
    (count, width), kind = inputs.shape, weight.dtype.type
    scores = np.empty((len(weight), count))
    for i in range(0, count, 4):
        a, b, c, d = _four(inputs, i)
        for k in range(len(weight)):
            row, p, q, r, s = weight[k], kind(0), kind(0), kind(0), kind(0)
            for j in range(width):
                p, q, r, s = (
                    p + a[j] * row[j],
                    q + b[j] * row[j],
                    r + c[j] * row[j],
                    s + d[j] * row[j],
                )
            for offset, product in enumerate((p, q, r, s)):
                if i + offset < count:
                    scores[k, i + offset] = product
    return scores


@vectorised
def _add_dense(inputs: Array, scores: Array, total: Array) -> None:
    """total += scores · inputs."""
    (count, width), kind = inputs.shape, total.dtype.type
    for i in range(0, count, 4):
        a, b, c, d = _four(inputs, i)
        for k in range(len(total)):
            row, slopes = total[k], scores[k]
            p, q = kind(slopes[i]), kind(slopes[i + 1] if i + 1 < count else 0)
            r, s = (
                kind(slopes[i + 2] if i + 2 < count else 0),
                kind(slopes[i + 3] if i + 3 < count else 0),
            )
            for j in range(width):
                row[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]


@vectorised
def dense_gradient(inputs: Array, targets: Array, weight: Array, bias: Array, loss: Any) -> Any:
    """The mean loss, and the gradients of the weight and of the bias, which may be empty."""
    scores = _dense_products(inputs, weight)
    value, of_weight, of_bias = _start(scores, targets, weight, bias, loss)
    _add_dense(inputs, scores, of_weight)
    return value, of_weight, of_bias


@vectorised
def dense_step(
    inputs: Array, targets: Array, arrays: Any, loss: Any, lr: float, decay: float
) -> float:
    """Take a step in place, and return the loss before it.

    `arrays` has the weight and the bias, then those of the reference point, then those of its
    estimate. The last four are empty for plain SGD.
    """
    scores, earlier = _dense_products(inputs, arrays[0]), _dense_products(inputs, arrays[2])
    value = _move(scores, earlier, targets, arrays, loss, lr, decay)
    _add_dense(inputs, scores, arrays[0])
    return value


@compiled
def gather_images(images: Array, rows: Array, scale: Array, shift: Array) -> Array:
    """Those images, standardised by channel, each as one row with a channel after the other."""
    channels = len(scale)
    pixels = images[0].size // channels
    result = np.empty((len(rows), channels, pixels), scale.dtype)
    for i, row in enumerate(rows):
        image = images[row].reshape(-1)
        for c in range(channels):
            plane, factor, offset = result[i, c], scale[c], shift[c]
            for j in range(pixels):
                value = image[j] if channels == 1 else image[j * channels + c]
                plane[j] = scale.dtype.type(value) * factor + offset
    return result.reshape(len(rows), -1)


@vectorised
def sparse_products(inputs: Any, weight: Array) -> Array:
    """For some `rows` of a CSR matrix. One output's weights at a time stay in cache."""
    pointers, columns, values, rows = inputs
    starts, ends = pointers[rows], pointers[rows + 1]
    scores, kind = np.empty((len(weight), len(rows))), weight.dtype.type
    for k in range(len(weight)):
        row = weight[k]
        for i in range(len(rows)):
            product = kind(0)
            for n in range(starts[i], ends[i]):
                product += values[n] * row[columns[n]]
            scores[k, i] = product
    return scores


@vectorised
def add_sparse(inputs: Any, scores: Array, total: Array) -> None:
    pointers, columns, values, rows = inputs
    starts, ends, kind = pointers[rows], pointers[rows + 1], total.dtype.type
    for k in range(len(total)):
        row = total[k]
        for i in range(len(rows)):
            slope = kind(scores[k, i])
            for n in range(starts[i], ends[i]):
                row[columns[n]] += slope * values[n]


@vectorised
def sparse_gradient(inputs: Any, targets: Array, weight: Array, bias: Array, loss: Any) -> Any:
    scores = sparse_products(inputs, weight)
    value, of_weight, of_bias = _start(scores, targets, weight, bias, loss)
    add_sparse(inputs, scores, of_weight)
    return value, of_weight, of_bias


@vectorised
def sparse_step(
    inputs: Any, targets: Array, arrays: Any, loss: Any, lr: float, decay: float
) -> float:
    scores, earlier = sparse_products(inputs, arrays[0]), sparse_products(inputs, arrays[2])
    value = _move(scores, earlier, targets, arrays, loss, lr, decay)
    add_sparse(inputs, scores, arrays[0])
    return value


@compiled
def sparse_entries(inputs: Any) -> Any:
    """Those rows' nonzeros, each with its place in the batch and its column."""
    pointers, columns, values, rows = inputs
    count = int((pointers[rows + 1] - pointers[rows]).sum())
    places, kept = np.empty((2, count), np.int64), np.empty(count, values.dtype)
    entry = 0
    for i, row in enumerate(rows):
        for n in range(pointers[row], pointers[row + 1]):
            places[0, entry], places[1, entry], kept[entry] = i, columns[n], values[n]
            entry += 1
    return places[0], places[1], kept
