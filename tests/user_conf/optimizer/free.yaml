name: free
_target_: schedulefree.AdamWScheduleFree
lr: 0.01
batch_size: 32
