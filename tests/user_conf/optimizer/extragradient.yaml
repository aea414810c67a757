name: extragradient
_target_: user_parts.Extragradient
lr: 0.01
batch_size: 32
