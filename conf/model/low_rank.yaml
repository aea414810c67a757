name: low_rank
_target_: snvrg.models.low_rank.LowRank
rank: ${oc.select:dataset.rank,3}
