# @package _global_
# The paper's Table 4, without decay.
optimizer: {lr: 0.001, batch_size: 2048}
