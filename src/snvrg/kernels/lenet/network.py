"""The compiled LeNet. It is one file because Numba's cache notices edits to one file only.

Samples go through in groups of 16. The convolutions take one image at a time, flat, in the order
(row, column, channel), with a filter in each lane. The dense layers hold a sample in each lane.
Vectors reach past the numbers that matter, so what they touch comes from `_buffer`.
"""

from typing import Any, NamedTuple

import numpy as np

from snvrg.kernels.compiling import compiled
from snvrg.kernels.lenet.simd import (
    LANES,
    if_greater,
    item,
    load,
    multiply_add,
    splat,
    store,
)
from snvrg.kernels.linear import to_output_grads

Array = np.ndarray
TILE = 8
"""Vectors computed together: enough independent sums to hide a multiply-add's latency."""


@compiled
def _buffer(size: int) -> Array:
    """Zeros that start on a cache line, and go on for two vectors after `size`."""
    room = np.zeros(size + 3 * LANES, np.float32)
    return room[(LANES - np.intp(room.ctypes.data) // 4 % LANES) % LANES :]


@compiled
def _copy(target: Array, source: Array) -> None:
    for index in range(len(source)):  # much faster than Numba's slice assignment
        target[index] = source[index]


@compiled
def _add(total: Array, at: int, term: Any) -> None:
    store(total, at, multiply_add(splat(1), term, load(total, at)))


@compiled
def _products(
    scalars: Array, starts: Array, offsets: Array, vectors: Array, step: int,
    out: Array, out_step: int, add: bool,
) -> None:  # fmt: skip
    """Vector i of `out` becomes, or gains, Σ_k scalars[starts[i] + offsets[k]] · (vector k).

    With the right `starts` and `offsets` this is a convolution or any of the matrix products.
    """
    last = len(starts) - 1
    for i in range(0, len(starts), TILE):
        p0, p1, p2 = starts[i], starts[min(i + 1, last)], starts[min(i + 2, last)]
        p3, p4, p5 = starts[min(i + 3, last)], starts[min(i + 4, last)], starts[min(i + 5, last)]
        p6, p7 = starts[min(i + 6, last)], starts[min(i + 7, last)]
        s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
        for k in range(len(offsets)):
            vector, at = load(vectors, k * step), offsets[k]
            s0 = multiply_add(splat(item(scalars, p0 + at)), vector, s0)
            s1 = multiply_add(splat(item(scalars, p1 + at)), vector, s1)
            s2 = multiply_add(splat(item(scalars, p2 + at)), vector, s2)
            s3 = multiply_add(splat(item(scalars, p3 + at)), vector, s3)
            s4 = multiply_add(splat(item(scalars, p4 + at)), vector, s4)
            s5 = multiply_add(splat(item(scalars, p5 + at)), vector, s5)
            s6 = multiply_add(splat(item(scalars, p6 + at)), vector, s6)
            s7 = multiply_add(splat(item(scalars, p7 + at)), vector, s7)
        for number, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
            if i + number <= last:
                at = (i + number) * out_step
                store(out, at, multiply_add(splat(1), total, load(out, at)) if add else total)


@compiled
def _through_relu(grads: Array, outputs: Array, size: int) -> None:
    for at in range(0, size, LANES):
        store(grads, at, if_greater(load(outputs, at), splat(0), load(grads, at), splat(0)))


class ConvolutionBlock(NamedTuple):
    """A 5×5 convolution with 2×2 max pooling and ReLU, and its results for one group."""

    channels: int
    filters: int
    pitch: int  # the numbers in a row of the input
    rows: int  # of the output
    columns: int
    span: int  # a filter's row, padded to whole vectors
    together: int  # neighbouring positions in one vector: two, if there are few filters
    vectors: Array
    bias: Array
    starts: Array
    offsets: Array
    convolved: Array
    outputs: Array
    winners: Array  # where in the input the window that won each pooling starts


@compiled
def _block(height: int, width: int, weight: Array, bias: Array) -> ConvolutionBlock:
    filters, channels = weight.shape[0], weight.shape[3]
    rows, columns, pitch = (height - 4) // 2, (width - 4) // 2, width * channels
    together = 2 if filters <= LANES // 2 else 1
    taps = (4 + together) * channels
    vectors, padded_bias = _buffer(5 * taps * LANES), _buffer(0)
    _copy(padded_bias, bias)
    for shift in range(together):
        for number, row in enumerate(weight.reshape(filters * 5, -1)):
            first = (
                (number % 5 * taps + shift * channels) * LANES + shift * LANES // 2 + number // 5
            )
            for tap in range(len(row)):
                vectors[first + tap * LANES] = row[tap]
    starts = _grid(2 * rows, pitch, 2 * columns // together, together * channels)
    size = rows * columns * filters + 2 * LANES
    return ConvolutionBlock(
        channels, filters, pitch, rows, columns, -(-5 * channels // LANES) * LANES, together,
        vectors, padded_bias, starts, _grid(5, pitch, taps, 1), _buffer(len(starts) * LANES),
        np.empty((LANES, size), np.float32), np.empty((LANES, size), np.float32),
    )  # fmt: skip


@compiled
def _grid(rows: int, row_step: int, columns: int, column_step: int) -> Array:
    grid = np.empty(rows * columns, np.intp)
    for y in range(rows):
        for x in range(columns):
            grid[y * columns + x] = y * row_step + x * column_step
    return grid


@compiled
def _block_forward(block: ConvolutionBlock, image: Array, lane: int) -> None:
    convolved, output, winners = block.convolved, block.outputs[lane], block.winners[lane]
    _products(image, block.starts, block.offsets, block.vectors, LANES, convolved, LANES, False)
    step, bias = LANES // block.together, load(block.bias, 0)
    for y in range(block.rows):
        for x in range(block.columns):
            first = 2 * (y * 2 * block.columns + x) * step
            corner = 2 * (y * block.pitch + x * block.channels)
            best, winner = load(convolved, first), splat(corner)
            for down, right in ((0, 1), (1, 0), (1, 1)):
                value = load(convolved, first + (down * 2 * block.columns + right) * step)
                window = splat(corner + down * block.pitch + right * block.channels)
                winner = if_greater(value, best, window, winner)
                best = if_greater(value, best, value, best)
            best = multiply_add(splat(1), bias, best)
            at = (y * block.columns + x) * block.filters  # the next position overwrites the rest
            store(output, at, if_greater(splat(0), best, splat(0), best))
            store(winners, at, winner)


@compiled
def _block_backward(
    block: ConvolutionBlock, image: Array, lane: int, grads: Array, totals: Any
) -> None:
    """Each output adds its gradient times the one window that produced it to its filter's total."""
    total, bias_total = totals
    winners, pitch, positions = block.winners[lane], block.pitch, block.rows * block.columns
    _through_relu(grads, block.outputs[lane], positions * block.filters)
    for f in range(block.filters):
        for part in range(0, block.span, LANES):
            s0 = s1 = s2 = s3 = s4 = splat(0)
            for position in range(positions):
                output = position * block.filters + f
                grad, at = splat(item(grads, output)), int(item(winners, output)) + part
                s0 = multiply_add(grad, load(image, at), s0)
                s1 = multiply_add(grad, load(image, at + pitch), s1)
                s2 = multiply_add(grad, load(image, at + 2 * pitch), s2)
                s3 = multiply_add(grad, load(image, at + 3 * pitch), s3)
                s4 = multiply_add(grad, load(image, at + 4 * pitch), s4)
            for row, term in enumerate((s0, s1, s2, s3, s4)):
                _add(total, (f * 5 + row) * block.span + part, term)
    bias = splat(0)
    for position in range(positions):
        bias = multiply_add(splat(1), load(grads, position * block.filters), bias)
    _add(bias_total, 0, bias)


@compiled
def _input_grads(
    block: ConvolutionBlock, weights: Array, lane: int, grads: Array, out: Array
) -> None:
    """Each output adds its gradient times its filter to the window that produced it."""
    winners = block.winners[lane]
    out[:] = 0
    for f in range(block.filters):
        for position in range(block.rows * block.columns):
            output = position * block.filters + f
            if item(grads, output) != 0:
                grad, window = splat(item(grads, output)), int(item(winners, output))
                for part in range(0, block.span, LANES):
                    for row in range(5):
                        at = window + row * block.pitch + part
                        filter_row = load(weights, (f * 5 + row) * block.span + part)
                        store(out, at, multiply_add(grad, filter_row, load(out, at)))


@compiled
def _dense_forward(weight: Array, bias: Array, inputs: Array, out: Array, relu: bool) -> None:
    units, width = weight.shape
    _products(weight, np.arange(units) * width, np.arange(width), inputs, LANES, out, LANES, False)
    for unit in range(units):
        value = multiply_add(splat(1), splat(bias[unit]), load(out, unit * LANES))
        store(out, unit * LANES, if_greater(splat(0), value, splat(0), value) if relu else value)


@compiled
def _dense_backward(weight: Array, inputs: Array, grads: Array, count: int, totals: Any) -> Array:
    """Add to the layer's totals, and return the gradients of its inputs, which came from a ReLU."""
    total, bias_total = totals
    units, width = weight.shape
    block, starts, lanes = _buffer(LANES * LANES), np.arange(units) * LANES, np.arange(count)
    for first in range(0, width, LANES):
        for column in range(LANES):  # transposed, and zero past the row's end
            for lane in range(count):
                inside = first + column < width
                value = item(inputs, (first + column) * LANES + lane) if inside else np.float32(0)
                block[np.uintp(lane * LANES + column)] = value
        _products(grads, starts, lanes, block, LANES, total[first:], width, True)
    for unit in range(units):
        for lane in range(count):
            bias_total[unit] += item(grads, unit * LANES + lane)
    below = _buffer(width * LANES)
    _products(weight, np.arange(width), np.arange(units) * width, grads, LANES, below, LANES, False)
    _through_relu(below, inputs, width * LANES)
    return below


@compiled
def _layers(
    images: Array, filters: Any, matrices: Any, biases: Any
) -> tuple[ConvolutionBlock, ConvolutionBlock, Any]:
    """The two blocks, and room for the features and for each dense layer's output."""
    one = _block(images.shape[1], images.shape[2], filters[0], biases[0])
    two = _block(one.rows, one.columns, filters[1], biases[1])
    (h1, h0), (h3, h2) = matrices[0].shape, matrices[2].shape
    return (
        one,
        two,
        (_buffer(h0 * LANES), _buffer(h1 * LANES), _buffer(h2 * LANES), _buffer(h3 * LANES)),
    )


@compiled
def _forward(
    group: Array,
    one: ConvolutionBlock,
    two: ConvolutionBlock,
    matrices: Any,
    biases: Any,
    hidden: Any,
) -> None:
    positions, features = two.rows * two.columns, hidden[0]
    for lane in range(len(group)):
        _block_forward(one, group[lane].reshape(-1), lane)
        _block_forward(two, one.outputs[lane], lane)
        output = two.outputs[lane]
        for f in range(two.filters):
            for position in range(positions):
                at = np.uintp((f * positions + position) * LANES + lane)
                features[at] = item(output, position * two.filters + f)
    for layer in range(3):
        _dense_forward(
            matrices[layer], biases[layer + 2], hidden[layer], hidden[layer + 1], layer < 2
        )


@compiled
def logits(images: Array, filters: Any, matrices: Any, biases: Any) -> Array:
    one, two, hidden = _layers(images, filters, matrices, biases)
    result = np.empty((len(images), len(biases[4])), np.float32)
    for first in range(0, len(images), LANES):
        group = images[first : first + LANES]
        _forward(group, one, two, matrices, biases, hidden)
        for lane in range(len(group)):
            _copy(result[first + lane], hidden[3][lane : result.shape[1] * LANES : LANES])
    return result


@compiled
def gradient(
    images: Array, filters: Any, matrices: Any, biases: Any, labels: Array, head: Any
) -> Any:
    """The mean of the `head`'s loss, and the gradients of `filters`, `matrices` and `biases`."""
    one, two, hidden = _layers(images, filters, matrices, biases)
    sizes = [one.filters * 5 * one.span, two.filters * 5 * two.span] + [m.size for m in matrices]
    totals = [(_buffer(sizes[layer]), _buffer(len(biases[layer]))) for layer in range(5)]
    padded_filters = _buffer(sizes[1])
    for number, row in enumerate(filters[1].reshape(two.filters * 5, -1)):
        _copy(padded_filters[number * two.span :], row)
    image = _buffer(images[0].size)
    grads_one, grads_two = _buffer(one.outputs.shape[1]), _buffer(two.outputs.shape[1])

    loss, positions = 0.0, two.rows * two.columns
    for first in range(0, len(images), LANES):
        group, grads = images[first : first + LANES], hidden[3]
        _forward(group, one, two, matrices, biases, hidden)
        scores = grads[: len(biases[4]) * LANES].reshape(-1, LANES)[:, : len(group)]
        losses = to_output_grads(scores, labels[first : first + LANES], head, 1 / len(images))
        loss += losses.sum() / len(images)
        for layer in range(2, -1, -1):
            grads = _dense_backward(
                matrices[layer], hidden[layer], grads, len(group), totals[layer + 2]
            )
        for lane in range(len(group)):
            for f in range(two.filters):
                for position in range(positions):
                    grad = item(grads, (f * positions + position) * LANES + lane)
                    grads_two[np.uintp(position * two.filters + f)] = grad
            _block_backward(two, one.outputs[lane], lane, grads_two, totals[1])
            _input_grads(two, padded_filters, lane, grads_two, grads_one)
            _copy(image, group[lane].reshape(-1))
            _block_backward(one, image, lane, grads_one, totals[0])
    return (
        loss,
        [_unpadded(block, totals[layer][0]) for layer, block in enumerate((one, two))],
        [totals[layer + 2][0][: m.size].reshape(m.shape) for layer, m in enumerate(matrices)],
        [totals[layer][1][: len(bias)] for layer, bias in enumerate(biases)],
    )


@compiled
def _unpadded(block: ConvolutionBlock, total: Array) -> Array:
    rows = total[: block.filters * 5 * block.span].reshape(block.filters * 5, -1)
    return rows[:, : 5 * block.channels].copy().reshape(block.filters, 5, 5, block.channels)
