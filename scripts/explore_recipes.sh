#!/usr/bin/env bash
# The recipes that were tried on LeNet before snvrg_adam's grid was chosen: one seed, 10 passes,
# cosine decay, judged on the training loss and the validation error.
#
#     scripts/explore_recipes.sh dataset=cifar10 data_dir=DATA output_dir=outputs/explore
set -euo pipefail

common=(-m passes=10 decay=cosine dataset.val_fraction=0.1 log_every=10 "$@")
try() { # optimizer, step sizes, batch sizes, loop lengths, coefficients, plain passes, reshuffle
    python "$(dirname "$0")/../train.py" "${common[@]}" "optimizer=$1" "optimizer.lr=$2" \
        "optimizer.batch_sizes=$3" "optimizer.loop_lengths=$4" "optimizer.coefficient=$5" \
        "optimizer.plain_passes=$6" "optimizer.reshuffle=$7" "${@:8}"
}

# The coefficient, and reshuffling, on two levels.
try snvrg_adam 0.003 '[512,128,32]' '[4,4]' 1,0.5,0,estimated 0 true
try snvrg_adam 0.003 '[512,128,32]' '[4,4]' 0.5 0 false
try snvrg_adam 0.003 '[512,128,32]' '[4,4]' 0.75 0 true optimizer.final_coefficient=0
# The depth, the ratio and the outer batch.
try snvrg_adam 0.003 '[1024,256,64,16]' '[4,4,4]' 0.5 0 true
try snvrg_adam 0.003 '[128,64,32]' '[2,2]' 0.5 0 true
try snvrg_adam 0.003 '[256,32],[1024,32]' '[32]' 0.5 0 true
try snvrg_adam 0.003 '[128,32]' '[4]' 0.5 0 true
# Switching it on late.
try snvrg_adam 0.002 '[2048,32]' '[64]' 1,0.5,0 5,8 true
try snvrg_adam 0.003 '[4096,64]' '[64]' 0.5,estimated 7 true
# Under momentum.
try snvrg_momentum 0.02 '[512,128,32]' '[4,4]' 0.5 0 true
try snvrg_momentum 0.03 '[4096,64]' '[64]' 0.5,0 7 true
