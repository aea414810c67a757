# Three residual blocks, with BatchNorm and dropout.
name: resnet
_target_: snvrg.models.resnet.ResNet
width: 16  # the first block's channels
dropout: 0.1  # the share of units that are dropped
