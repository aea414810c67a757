# @package _global_
# The paper's Table 3, with and without decay.
optimizer: {lr: 0.001, batch_size: 1024}
