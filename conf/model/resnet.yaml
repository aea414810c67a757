name: resnet
_target_: snvrg.models.resnet.ResNet
width: 16
dropout: 0.1
