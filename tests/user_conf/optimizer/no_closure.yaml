name: no_closure
_target_: user_parts.NoClosure
lr: 0.01
batch_size: 32
