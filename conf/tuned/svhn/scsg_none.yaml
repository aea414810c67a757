# @package _global_
# The paper's Table 5, without decay.
optimizer: {lr: 0.1, batch_size: 1024, ratio: 4}
