"""A linear model's loss and gradient in closed form, as compiled loops over one batch.

Their argument `head` is a `Head` as a plain tuple, which Numba dispatches faster. Sums over a
sample's outputs are taken in float64. It is one file because Numba's cache notices edits to
one file only. LeNet takes its loss from `to_output_grads` too.
"""

from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from snvrg.kernels.compiling import call_loss, call_penalty, callback, compiled, vectorised
from snvrg.models.losses import Loss
from snvrg.models.penalty import NonconvexPenalty

Array = np.ndarray


class Head(NamedTuple):
    """What follows the product of the weights and the inputs."""

    loss: int  # the address of its kernel
    of_classes: bool
    setting: float
    classes: int  # 0 for numbers. With one more than there are outputs, the first score is zero.
    penalty: int  # the address of its kernel, or 0
    strength: float


LOSS, OF_CLASSES, SETTING, CLASSES, PENALTY, STRENGTH = range(len(Head._fields))


def head_of(loss: Loss, classes: int | None, penalty: NonconvexPenalty, dtype: Any) -> Any:
    vector, strength = f"{np.dtype(dtype)}[::1]", float(penalty.strength)
    of_loss = callback(loss.kernel, "UniTuple(f8, 2)(f8, f8, f8)").address
    of_penalty = callback(penalty.kernel, f"f8({vector}, {vector}, f8)").address if strength else 0
    setting = float(sum(astuple(loss)))  # it has at most one
    return tuple(Head(of_loss, loss.of_classes, setting, classes or 0, of_penalty, strength))


@vectorised
def to_output_grads(scores: Array, targets: Array, head: Any, weight: float) -> Array:
    """Replace the scores, as (output, sample), by `weight` times their gradients.

    Returns the losses.
    """
    outputs, count = scores.shape
    if head[OF_CLASSES] and outputs == 1:
        return _of_margins(scores[0], targets, head, weight)
    own, losses = np.zeros(max(head[CLASSES], outputs)), np.empty(count)
    for i in range(count):
        own[0] = 0
        for k in range(outputs):
            own[len(own) - outputs + k] = scores[k, i]
        losses[i] = of_sample(own, targets[i], head)
        for k in range(outputs):
            scores[k, i] = weight * own[len(own) - outputs + k]
    return losses


@vectorised
def of_sample(scores: Array, target: Any, head: Any) -> float:
    """Replace one sample's scores, with any first zero, by their gradient, and return the loss."""
    if head[OF_CLASSES]:
        return _of_softmax(scores, int(target), head)
    total = 0.0
    for k in range(len(scores)):
        wanted = (k == target) * 1.0 if head[CLASSES] else np.float64(target)
        value, derivative = call_loss(head[LOSS], (scores[k], wanted, head[SETTING]))
        total, scores[k] = total + value, derivative / len(scores)
    return total / len(scores)


@vectorised
def _of_softmax(scores: Array, label: int, head: Any) -> float:
    largest = scores[0]
    for score in scores:
        largest = max(largest, score)
    margin, total = scores[label] - largest, 0.0
    for k in range(len(scores)):
        scores[k] = 1.0 if scores[k] == largest else np.exp(scores[k] - largest)
        total += scores[k]
    p, log_p = scores[label] / total, margin - np.log(total)
    value, derivative = call_loss(head[LOSS], (p, log_p, head[SETTING]))
    for k in range(len(scores)):
        scores[k] *= -derivative / total
    scores[label] += derivative
    return value


@vectorised
def _of_margins(margins: Array, labels: Array, head: Any, weight: float) -> Array:
    """The same for two classes and one output, where the loss costs as much as a sparse product."""
    losses = np.empty(len(margins))
    for i in range(len(margins)):
        sign = 2.0 * labels[i] - 1
        margin = sign * margins[i]
        small = np.exp(-abs(margin))
        right, wrong = (1.0, small) if margin > 0 else (small, 1.0)
        p, log_p = right / (1 + small), min(margin, 0.0) - np.log(1 + small)
        losses[i], derivative = call_loss(head[LOSS], (p, log_p, head[SETTING]))
        margins[i] = derivative * sign * weight * wrong / (1 + small)
    return losses


@vectorised
def losses_and_output_grads(products: Array, targets: Array, head: Any, curvature: bool) -> Any:
    """For products as (sample, output). The curvatures are the estimate of `autograd._traces`."""
    scores, kind = products.T.astype(np.float64).copy(), products.dtype
    nudged = scores.copy() if curvature else scores[:, :0].copy()
    losses, curvatures = to_output_grads(scores, targets, head, 1.0), np.zeros(nudged.shape[1])
    if curvature:
        signs = np.empty_like(scores)
        for i in range(len(losses)):
            highest, lowest = 0, 0
            for k in range(len(scores)):
                signs[k, i] = k % 2 * 2 - 1
                highest = k if scores[k, i] > scores[highest, i] else highest
                lowest = k if scores[k, i] < scores[lowest, i] else lowest
            signs[highest, i] = 1
            signs[lowest, i] = -1
        nudged += 1e-4 * signs
        to_output_grads(nudged, targets, head, 1.0)
        for k in range(len(scores)):
            curvatures += 1e4 * (nudged[k] - scores[k]) * signs[k]
    return losses.astype(kind), scores.T.astype(kind).copy(), np.abs(curvatures).astype(kind)


@vectorised
def penalise(weights: Array, gradient: Array, head: Any) -> float:
    """Set `gradient` to that of the penalty, and return the penalty. Both are contiguous."""
    if not head[PENALTY]:
        gradient[:] = 0
        return 0.0
    return call_penalty(head[PENALTY], (weights, gradient, head[STRENGTH]))


@vectorised
def _output_grads(scores: Array, targets: Array, bias: Array, head: Any) -> float:
    """Replace the products by the mean loss's derivatives, and return it."""
    for k in range(len(bias)):
        scores[k] += bias[k]
    return to_output_grads(scores, targets, head, 1 / len(targets)).mean()


@vectorised
def _start(scores: Array, targets: Array, weight: Array, bias: Array, head: Any) -> Any:
    """Turn the products into output gradients. Returns the loss, and the gradients so far."""
    of_weight, of_bias = np.empty(weight.shape, weight.dtype), np.empty_like(bias)
    value = _output_grads(scores, targets, bias, head) + penalise(bias, of_bias, head)
    for k in range(len(weight)):
        value += penalise(weight[k].ravel(), of_weight[k], head)
    for k in range(len(bias)):
        of_bias[k] += scores[k].sum()
    return value, of_weight, of_bias


@vectorised
def _drift(
    x: Array, reference: Array, estimate: Array, lr: float, decay: float, head: Any
) -> float:
    """The part of a step that involves no sample. It returns the penalty before it."""
    rate, kept, total = x.dtype.type(lr), x.dtype.type(1 - lr * decay), 0.0
    if head[PENALTY]:
        pull = np.empty_like(x)
        total = penalise(x, pull, head)
        if len(estimate):
            there = np.empty_like(x)
            penalise(reference, there, head)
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
    scores: Array, earlier: Array, targets: Array, arrays: Any, head: Any, lr: float, decay: float
) -> float:
    """A step but for the samples' part of the weight's, whose factors it leaves in `scores`."""
    weight, bias, weight_then, bias_then, weight_estimate, bias_estimate = arrays
    value = _output_grads(scores, targets, bias, head)
    if len(weight_then):
        _output_grads(earlier, targets, bias_then, head)
        scores -= earlier
    scores *= -lr
    value += _drift(weight.ravel(), weight_then.ravel(), weight_estimate.ravel(), lr, decay, head)
    value += _drift(bias, bias_then, bias_estimate, lr, decay, head)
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
                p, q = p + a[j] * row[j], q + b[j] * row[j]
                r, s = r + c[j] * row[j], s + d[j] * row[j]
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
            row, output_grads = total[k], scores[k]
            p, q = kind(output_grads[i]), kind(output_grads[i + 1] if i + 1 < count else 0)
            r = kind(output_grads[i + 2] if i + 2 < count else 0)
            s = kind(output_grads[i + 3] if i + 3 < count else 0)
            for j in range(width):
                row[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]


@vectorised
def dense_gradient(inputs: Array, targets: Array, weight: Array, bias: Array, head: Any) -> Any:
    """The mean loss, and the gradients of the weight and of the bias, which may be empty."""
    scores = _dense_products(inputs, weight)
    value, of_weight, of_bias = _start(scores, targets, weight, bias, head)
    _add_dense(inputs, scores, of_weight)
    return value, of_weight, of_bias


@vectorised
def dense_step(
    inputs: Array, targets: Array, arrays: Any, head: Any, lr: float, decay: float
) -> float:
    """Take a step in place, and return the loss before it.

    `arrays` has the weight and the bias, then those of the reference point, then those of its
    estimate. The last four are empty for plain SGD.
    """
    scores, earlier = _dense_products(inputs, arrays[0]), _dense_products(inputs, arrays[2])
    value = _move(scores, earlier, targets, arrays, head, lr, decay)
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
def _turning_pays(matrix: Array, starts: Array, ends: Array) -> bool:
    """Whether to transpose it, so that each nonzero meets all its outputs' numbers together."""
    return len(matrix) >= 8 and (ends - starts).sum() > 4 * matrix.shape[1]


@vectorised
def sparse_products(inputs: Any, weight: Array) -> Array:
    """For some `rows` of a CSR matrix. One output's weights at a time stay in cache."""
    pointers, columns, values, rows = inputs
    starts, ends = pointers[rows], pointers[rows + 1]
    scores, kind = np.empty((len(weight), len(rows))), weight.dtype.type
    if _turning_pays(weight, starts, ends):
        turned, sums = weight.T.copy(), np.empty(len(weight), weight.dtype)
        for i in range(len(rows)):
            sums[:] = 0
            for n in range(starts[i], ends[i]):
                value, own = values[n], turned[columns[n]]
                for k in range(len(sums)):
                    sums[k] += value * own[k]
            scores[:, i] = sums
        return scores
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
    if _turning_pays(total, starts, ends):
        turned = np.zeros(total.shape[::-1], total.dtype)
        for i in range(len(rows)):
            factors = scores[:, i].astype(total.dtype)
            for n in range(starts[i], ends[i]):
                value, own = values[n], turned[columns[n]]
                for k in range(len(factors)):
                    own[k] += value * factors[k]
        total += turned.T
        return
    for k in range(len(total)):
        row = total[k]
        for i in range(len(rows)):
            factor = kind(scores[k, i])
            for n in range(starts[i], ends[i]):
                row[columns[n]] += factor * values[n]


@vectorised
def sparse_gradient(inputs: Any, targets: Array, weight: Array, bias: Array, head: Any) -> Any:
    scores = sparse_products(inputs, weight)
    value, of_weight, of_bias = _start(scores, targets, weight, bias, head)
    add_sparse(inputs, scores, of_weight)
    return value, of_weight, of_bias


@vectorised
def sparse_step(
    inputs: Any, targets: Array, arrays: Any, head: Any, lr: float, decay: float
) -> float:
    scores, earlier = sparse_products(inputs, arrays[0]), sparse_products(inputs, arrays[2])
    value = _move(scores, earlier, targets, arrays, head, lr, decay)
    add_sparse(inputs, scores, arrays[0])
    return value


@compiled
def sparse_gram(inputs: Any, weights: Array, width: int, bias: bool) -> Array:
    """H with H + Hᵀ = Σ weight·a aᵀ over those rows a. A bias is a last column of ones."""
    pointers, columns, values, rows = inputs
    half = np.zeros((width, width))
    for i in range(len(rows)):
        start, end = pointers[rows[i]], pointers[rows[i] + 1]
        for n in range(start, end):
            row, factor = half[columns[n]], weights[i] * values[n]
            for m in range(start, n):
                row[columns[m]] += factor * values[m]
            row[columns[n]] += factor * values[n] / 2
            row[width - 1] += factor * bias
        half[width - 1, width - 1] += weights[i] * bias / 2
    return half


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


@vectorised
def saga_updates(
    inputs: Any,
    targets: Array,
    indices: Array,
    state: Any,
    head: Any,
    lr: float,
    decay: float,
    spares_bias: bool,
) -> float:
    """SAGA on some rows of a CSR matrix, which are the samples `indices`. Returns their mean loss.

    `state` has the weights as (input, output), with any bias as their last input, then the mean
    gradient of the table in that shape, the table of output gradients, and whether there is a bias.
    A weight that a sample does not touch catches up on the updates that it missed when next needed.
    """
    pointers, columns, values, rows = inputs
    x, mean, table, bias = state
    (width, outputs), pull = x.shape, np.empty_like(x)
    kept, sums = np.ones(len(rows) + 1), np.zeros(len(rows) + 1)
    for t in range(len(rows)):
        kept[t + 1], sums[t + 1] = kept[t] * (1 - lr * decay), sums[t] * (1 - lr * decay) + lr
    reached, own, total = np.zeros(width, np.int64), np.zeros(max(head[CLASSES], outputs)), 0.0
    scores = own[len(own) - outputs :]

    for t in range(len(rows)):
        start, end = np.int64(pointers[rows[t]]), np.int64(pointers[rows[t] + 1])
        own[:] = 0
        for n in range(start, end + bias):
            j, value = (np.int64(columns[n]), values[n]) if n < end else (width - 1, 1.0)
            missed, reached[j] = t - reached[j], t
            for k in range(outputs):
                x[j, k] = kept[missed] * x[j, k] - sums[missed] * mean[j, k]
                scores[k] += value * x[j, k]
        total += of_sample(own, targets[t], head)
        for k in range(outputs):
            scores[k], table[indices[t], k] = scores[k] - table[indices[t], k], scores[k]
        if head[PENALTY]:  # it cannot wait
            penalise(x.ravel(), pull.ravel(), head)
        for j in range(width if head[PENALTY] else 0):
            share = 1.0 if spares_bias and j == width - 1 else kept[1]
            for k in range(outputs):
                x[j, k] = share * x[j, k] - lr * (mean[j, k] + pull[j, k])
            reached[j] = t + 1
        for n in range(start, end + bias):
            j, value = (np.int64(columns[n]), values[n]) if n < end else (width - 1, 1.0)
            missed, reached[j] = t + 1 - reached[j], t + 1
            share = 1.0 if spares_bias and n == end else kept[missed]  # a bias is never behind
            for k in range(outputs):
                x[j, k] = share * x[j, k] - sums[missed] * mean[j, k] - lr * scores[k] * value
                mean[j, k] += scores[k] * value / len(table)

    for j in range(width):
        for k in range(outputs):
            missed = len(rows) - reached[j]
            x[j, k] = kept[missed] * x[j, k] - sums[missed] * mean[j, k]
    return total / len(rows)
