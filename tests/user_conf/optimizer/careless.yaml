name: careless
_target_: user_parts.Careless
lr: 0.01
batch_size: 32
