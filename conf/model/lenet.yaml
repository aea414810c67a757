name: lenet
_target_: snvrg.models.lenet.LeNet
compiled: true
