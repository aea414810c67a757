name: quantile
_target_: user_parts.quantile
q: 0.9
