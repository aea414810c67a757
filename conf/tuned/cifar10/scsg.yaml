# @package _global_
# The paper's Table 4, with and without decay.
optimizer: {lr: 0.01, batch_size: 512, ratio: 8}
