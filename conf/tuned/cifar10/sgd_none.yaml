# @package _global_
# The paper's Table 4, without decay.
optimizer: {lr: 0.01, batch_size: 512}
