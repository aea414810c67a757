# @package _global_
# The paper's Table 5, without decay.
optimizer: {lr: 0.01, batch_size: 1024}
