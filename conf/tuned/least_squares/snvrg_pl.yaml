# @package _global_
optimizer: {lr: 0.3, ratio: 5}
