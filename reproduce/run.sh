#!/usr/bin/env bash
# Runs the steps behind docs/results.md, keeps their rows in docs/data, and fills the page's tables.
# Any step can be stopped and run again. Usage: reproduce/run.sh STEP...
set -euo pipefail
cd "$(dirname "$0")/.."
runs=${RUNS:-runs/reproduce}
seeds=${SEEDS:-15000,20000,25000,30000,35000,40000}
controllers=${CONTROLLERS:-all}
demands=${DEMANDS:-paper-1 paper-2}
ablations=${ABLATIONS:-$(grep -v '^#' reproduce/ablations.txt | cut -d' ' -f1)}
workers=${WORKERS:+--workers $WORKERS}

# Every search starts from these values, whatever the scenario files hold now.
starts=(
  --set control.ks=4000
  --set control.bang_bang.threshold=39000
  --set control.max_pressure.switch_margin=40
  --set control.pi.kp=2 --set control.pi.ki=0.5 --set control.pi.set_point=39000
  --set control.pi_queue.kp=2 --set control.pi_queue.ki=0.5 --set control.pi_queue.set_point=39000
)

# The shipped policy's recipe is `fast` with these.
as_shipped=(--set observation.leg_queues=true --set observation.red_time=true --set reward.outside_relief=1.4)
# The numbers for Ks that the ablations have: the best on the one seed of `tune`.
declare -A ks=([paper-1]=12000 [paper-2]=36000)
# Those, and the best on the two seeds of `tune-gating` and `tune-full`.
declare -A numbers=([paper-1]=12000,36000 [paper-2]=36000 [paper-1-full]=2500 [paper-2-full]=7500)

train() { # NAME, then the recipe and its flags
  pc-rllib train "${@:2}" --out "$runs/$1" $([ -e "$runs/$1/run.json" ] && echo --resume)
}

try() { # NAME, then the scenario and flags
  pc-rllib evaluate "${@:2}" $workers --out "$runs/$1"
}

evaluate() { # the same, and keeps its rows
  try "$@"
  python -m reproduce keep "$runs/$1" "$1"
}

tune() { # NAME, then flags of `calibrate`
  for demand in $demands; do
    pc-rllib calibrate "$demand" --exhaustive --keep-critical-ttt --tuning-seeds 1 $workers --out "$runs/$demand-$1" "${@:2}"
    python -m reproduce keep "$runs/$demand-$1" "tuning/$demand-$1"
  done
}

search() { # SCENARIO NAME CONTROLLERS BUDGET, then flags of `calibrate`
  pc-rllib calibrate "$1" --keep-critical-ttt --tuning-seeds 2 --controllers "$3" --budget "$4" $workers --out "$runs/$1-$2" "${@:5}"
  python -m reproduce keep "$runs/$1-$2" "tuning/$1-$2"
}

search_ks() { # SCENARIO VALUES. Not by `search`: the agents' budget would also pay for the check that they do no harm.
  evaluate "tuning/$1-ks" "$1" --controllers marl --seeds 900001,900002 --sweep "control.ks=$2"
}

finish() { # SCENARIO SETTING=VALUES, of `actuated-gating`
  evaluate "tuning/$1-ties" "$1" --controllers actuated-gating --seeds 900001,900002 --sweep "control.actuated_gating.$2"
}

other_policy() { # NAME, then what differs from the shipped policy's recipe
  train "$1" fast "${as_shipped[@]}" --set learning.overlap=false --workers 1 "${@:2}"
  try "policies/$1" paper-2 --policy "$runs/$1" --controllers marl --seeds 900001-900003
  python -m reproduce keep "$runs/policies/$1" tuning/policies --label "$1"
}

for step in "$@"; do
  case $step in
  train)
    for seed in 0 1 2; do train fast$seed fast "${as_shipped[@]}" --seed $seed --workers 2; done
    ;;
  choose)
    for seed in 0 1 2; do
      for demand in $demands; do
        try "choosing/$demand-fast$seed" "$demand" "${starts[@]}" --controllers marl --policy "$runs/fast$seed" --seeds 900001
      done
    done
    ;;
  tune)
    # Seed 1 is the one that `choose` favours, and is shipped.
    tune fast1 "${starts[@]}" --controllers marl --policy "$runs/fast1" --budget 3
    tune baselines "${starts[@]}" --controllers bang-bang,max-pressure,pi,pi-queue --budget 3
    ;;
  tune-gating)
    # From the best of `tune`. Each budget is the first to try every neighbour of the best.
    for demand in paper-1 paper-2; do search $demand bang-bang bang-bang 3 --set control.bang_bang.threshold=39000; done
    search paper-1 pi pi 9 --set 'control.pi={kp: 6, ki: 0.5, set_point: 39000}'
    search paper-2 pi pi 10 --set 'control.pi={kp: 6, ki: 1.5, set_point: 39000}'
    search paper-1 pi-queue pi-queue 9 --set 'control.pi_queue={kp: 6, ki: 0.5, set_point: 39000}'
    search paper-2 pi-queue pi-queue 7 --set 'control.pi_queue={kp: 2, ki: 0.5, set_point: 39000}'
    search paper-1 max-pressure max-pressure 3 --set control.max_pressure.switch_margin=40
    search paper-2 max-pressure max-pressure 3 --set control.max_pressure.switch_margin=16
    search_ks paper-1 4000,12000,36000,108000
    search_ks paper-2 12000,36000,108000
    ;;
  tune-strong)
    # The starts follow from the calibration of `small`, and from the other gating baselines.
    search paper-2 strong actuated,actuated-gating,greedy,max-pressure-cyclic 7 \
      --set 'control.actuated={min_green_factor: 1, max_green_factor: 1, gap_factor: 0.714}' \
      --set 'control.actuated_gating={kp: 6, ki: 0.5, set_point: 39000}' \
      --set 'control.greedy={reach_m: 128, switch_margin: 4}' \
      --set 'control.max_pressure_cyclic={cycle_factor: 1, max_shift_s: 2}'
    search paper-1 strong actuated-gating 7 --set 'control.actuated_gating={kp: 6, ki: 0.5, set_point: 39000}'
    search paper-1 greedy greedy 8 --set 'control.greedy={reach_m: 162, switch_margin: 10}'
    ;;
  tune-full)
    # From the best of `tune` and `tune-strong`, with budgets as in `tune-gating`.
    search paper-1-full strong actuated-gating 12 --set 'control.actuated_gating={kp: 6, ki: 1.5, set_point: 39000}'
    search paper-2-full strong actuated-gating 11 --set 'control.actuated_gating={kp: 6, ki: 0.5, set_point: 39000}'
    search paper-1-full bang-bang bang-bang 3 --set control.bang_bang.threshold=39000
    search paper-2-full bang-bang bang-bang 3 --set control.bang_bang.threshold=39000
    search paper-1-full pi pi 7 --set 'control.pi={kp: 6, ki: 0.5, set_point: 39000}'
    search paper-2-full pi pi 7 --set 'control.pi={kp: 6, ki: 1.5, set_point: 39000}'
    search paper-1-full pi-queue pi-queue 8 --set 'control.pi_queue={kp: 6, ki: 0.5, set_point: 39000}'
    search paper-2-full pi-queue pi-queue 10 --set 'control.pi_queue={kp: 2, ki: 0.5, set_point: 39000}'
    search_ks paper-1-full 800,2500,7500
    search_ks paper-2-full 800,2500,7500,22500
    ;;
  ties)
    # The neighbours of the best `actuated-gating` that its searches dropped while level with it.
    finish paper-1 kp=0.667,2 # 0.667 lies beyond the one that did better
    finish paper-1 ki=4.5
    finish paper-2 kp=2,18
    finish paper-2 ki=0.167,1.5
    finish paper-2-full ki=0.167,1.5
    evaluate paper-1 paper-1 --controllers actuated-gating --sweep control.actuated_gating.kp=2 --seeds "$seeds"
    ;;
  choose-layers)
    evaluate tuning/paper-2-layers paper-2 --controllers marl,actuated-gating,greedy --seeds 900001 \
      --sweep inner.control=actuated,max-pressure,general
    ;;
  layers)
    # The best pair of each kind in `choose-layers`.
    for demand in $demands; do
      evaluate "layers/$demand" "$demand" --controllers marl --sweep inner.control=max-pressure --seeds "$seeds"
      evaluate "layers/$demand" "$demand" --controllers actuated-gating --sweep inner.control=general --seeds "$seeds"
    done
    ;;
  demand)
    drawn=(--controllers marl,marl-local,actuated-gating,fixed --seeds 15000)
    evaluate demand/paper-1 paper-1 "${drawn[@]}" --sweep demand.scale=0.6,0.7
    evaluate demand/paper-1-full paper-1-full "${drawn[@]}" --sweep demand.scale=0.9,1.1
    for demand in paper-1 paper-1-full; do evaluate "$demand" "$demand" "${drawn[@]}"; done
    ;;
  red-limit)
    for demand in $demands; do
      try "tuning/$demand-red-limit" "$demand" --set signals.max_red_s=120 --seeds 900001 \
        --controllers max-pressure,bang-bang,pi,pi-queue
    done
    ;;
  paper-train)
    train paper paper --workers 2 --set evaluation.every_episodes=0
    mkdir -p docs/data/paper-recipe
    cp -r "$runs/paper/policy" "$runs/paper/training.json" docs/data/paper-recipe
    pc-rllib report "$runs/paper"
    cp "$runs/paper/figures/rewards.png" docs/figures/paper_rewards.png
    ;;
  paper)
    # As published: its Ks, no limit on red, and its one seed for each demand.
    for demand in $demands; do
      evaluate "paper-recipe/$demand" "$demand" --policy docs/data/paper-recipe --set control.ks=750 \
        --controllers marl,marl-local --seeds "$([ "$demand" = paper-1 ] && echo 15000 || echo 20000)"
    done
    ;;
  paper-tune)
    tune paper-recipe "${starts[@]}" --set signals.max_red_s=120 --controllers marl --policy docs/data/paper-recipe --budget 3
    ;;
  paper-tuned)
    for demand in $demands; do
      tuned=("paper-recipe/$demand-tuned" "$runs/$demand-paper-recipe/scenario.yaml" --policy docs/data/paper-recipe)
      evaluate "${tuned[@]}" --controllers marl --seeds "${SEEDS:-15000,20000}"
      evaluate "${tuned[@]}" --controllers marl-local --seeds "${SEEDS:-15000}"
    done
    ;;
  penalty)
    tune pressure-penalty --controllers max-pressure-penalty --set control.max_pressure.ks=300 --budget 3
    for demand in $demands; do
      numbered=("$demand" --set "control.ks=${ks[$demand]}")
      try "tuning/$demand-by-movement" "${numbered[@]}" --controllers marl --sweep control.penalty=leg,movement --seeds 900001-900003
      evaluate "ablations/$demand" "${numbered[@]}" --controllers marl --sweep control.penalty=movement --seeds 15000,20000
      evaluate "ablations/$demand" "${numbered[@]}" --controllers max-pressure-penalty --seeds 15000,20000 \
        --sweep control.max_pressure.ks=100 # the best trial on both demands
    done
    ;;
  evaluate)
    for demand in $demands; do evaluate "$demand" "$demand" --controllers "$controllers" --seeds "$seeds"; done
    ;;
  numbered)
    for demand in $demands; do
      evaluate "$demand" "$demand" --controllers marl --sweep "control.ks=${numbers[$demand]}" --seeds "$seeds"
    done
    ;;
  locking)
    evaluate locking reproduce/locking.yaml --controllers marl,marl-local --seeds 1-4
    ;;
  pruned)
    train pruned fast --seed 1 --workers 2
    for demand in $demands; do
      evaluate "ablations/$demand-pruned" "$demand" --policy "$runs/pruned" --controllers marl --seeds 900001 \
        --sweep "control.ks=${ks[$demand]}"
    done
    ;;
  other-policies)
    further=(--set start_from=shipped --set episodes=24 --set epsilon.start=0.03 --set learning.learning_rate=0.0005 --seed 11)
    other_policy larger --set 'network={hidden: [160, 160], dueling: true}' --set learning.updates_per_episode=800 --seed 1
    other_policy time-loss "${further[@]}" --set reward.time_loss=0.15 --set learning.n_step=2
    other_policy more-metering "${further[@]}" --set reward.crowding=7 --set reward.inside_relief=6
    other_policy less-metering "${further[@]}" --set reward.crowding=2 --set reward.inside_relief=2.5
    evaluate tuning/paper-2-by-movement paper-2 --controllers marl --sweep control.penalty=leg,movement --seeds 900001-900003
    ;;
  small)
    evaluate small small --controllers "${CONTROLLERS:-all,baselines}" --seeds 1-5
    ;;
  ablate)
    for name in $ablations; do
      read -ra line < <(grep -E "^$name( |$)" reproduce/ablations.txt)
      train "$name" fast "${as_shipped[@]}" --set episodes=18 --workers 1 "${line[@]:1}"
      for demand in $demands; do
        try "ablations/$demand-$name" "$demand" --set "control.ks=${ks[$demand]}" --policy "$runs/$name" \
          --controllers marl --seeds 900001
        python -m reproduce keep "$runs/ablations/$demand-$name" "ablations/$demand-recipe" --label "$name"
      done
    done
    ;;
  figures)
    try figures paper-1 --controllers marl,fixed,bang-bang,pi --seeds 15000
    cp "$runs"/figures/figures/{mfd,metering}.png docs/figures
    ;;
  page)
    python -m reproduce page
    ;;
  *)
    echo "$step: is none of" $(sed -n 's/^  \([a-z-]*\))$/\1/p' reproduce/run.sh) >&2
    exit 2
    ;;
  esac
done
