# The U·Uᵀ of matrix sensing.
name: low_rank
_target_: snvrg.models.low_rank.LowRank
rank: ${oc.select:dataset.rank,3}  # the columns of U
random_start: false  # false: the paper's start, which leads to a saddle
