_target_: hydra_plugins.snvrg_sweeper.SnvrgSweeper
max_batch_size: null
params: null
