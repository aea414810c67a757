# The paper's LeNet.
name: lenet
_target_: snvrg.models.lenet.LeNet
compiled: true  # use compiled loops on a CPU in float32, and not torch's operators
