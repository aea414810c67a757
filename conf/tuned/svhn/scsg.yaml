# @package _global_
# The paper's Table 5, with decay.
optimizer: {lr: 0.01, batch_size: 512, ratio: 4}
