defaults:
  - default

app_name: snvrg-train
template: |
  Train with SNVRG, or compare stochastic optimizers at equal cost.

    python train.py optimizer=snvrg dataset=cifar10 epochs=1    one run
    python train.py resume=outputs/RUN epochs=100               continue or extend it
    python train.py -m optimizer=snvrg,adam seed=0,1,2          a sweep
    python train.py sweep=fair dataset=mnist                    tune, compare and report

  Once installed, snvrg-train is the same command. --hydra-help lists Hydra's own flags.

  == Choices (group=choice) ==
  $APP_CONFIG_GROUPS
  == Settings (key=value) ==
  $CONFIG
