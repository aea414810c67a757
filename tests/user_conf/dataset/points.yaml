name: points
_target_: user_parts.Points
