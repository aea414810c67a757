# @package _global_
# The paper's Table 4, with decay.
optimizer: {lr: 0.1, batch_size: 1024}
