#!/usr/bin/env bash
# Runs the steps behind docs/general-policy.md, and keeps their rows in docs/data.
# CITIES is the folder of DLR-TS/sumo-scenarios. Any step can be stopped and run again. Usage: reproduce/general.sh STEP...
set -euo pipefail
cd "$(dirname "$0")/.."
runs=${RUNS:-runs/general}
seeds=${SEEDS:-1-3}
names=${NAMES:-bologna hamburg}
rivals=fixed,max-pressure,greedy,actuated
workers=${WORKERS:+--workers $WORKERS}
drain=(--set simulation.drain=true)
declare -A configurations=([bologna]=run.sumocfg [hamburg]=run_simulation.sumocfg)
declare -A boxes=([bologna]=925,825,1945,1785 [hamburg]=1095,1075,2905,2715)
# From `pc-rllib calibrate CITY.yaml --set simulation.drain=true --budget 0 --tuning-seeds 1`.
declare -A critical=([bologna]=4610 [hamburg]=17200)
tuned=(--exhaustive --keep-critical-ttt --controllers actuated,actuated-gating,greedy,max-pressure-cyclic $workers)

cordon() {
  [ -e "$runs/$1.yaml" ] ||
    pc-rllib cordon "${CITIES:?}/$1/${configurations[$1]}" --box "${boxes[$1]}" --out "$runs/$1.yaml"
}

# The agents' rows are kept apart, so that a new policy need not repeat the baselines.
evaluate() { # NAME, controllers, then the scenario and flags
  local controllers=${CONTROLLERS:-$2} name=$1-baselines
  [[ $controllers == marl* ]] && name=$1-agents
  pc-rllib evaluate "${@:3}" --controllers "$controllers" --seeds "$seeds" $workers --out "$runs/$name"
  python -m reproduce keep "$runs/$name" "general/$name"
}

mkdir -p "$runs"
for step in "$@"; do
  case $step in
  train)
    pc-rllib train general --workers 2 --resume --out "$runs/training"
    ;;
  cities)
    for city in $names; do
      cordon "$city"
      for who in ${CONTROLLERS:-marl baselines}; do evaluate "$city" "$who" "$runs/$city.yaml" "${drain[@]}"; done
    done
    ;;
  saturated)
    for city in $names; do
      cordon "$city"
      for who in ${CONTROLLERS:-marl $rivals}; do
        evaluate "$city" "$who" "$runs/$city.yaml" "${drain[@]}" --sweep demand.scale=1.4
      done
    done
    ;;
  towns)
    for who in ${CONTROLLERS:-marl $rivals}; do
      evaluate towns "$who" town --sweep "town.seed=$(seq -s, 1 20)" --sweep demand.scale=1,1.4
    done
    ;;
  grids)
    for demand in ${DEMANDS:-paper-1 paper-2}; do
      seeds=${SEEDS:-15000,20000,25000} evaluate "$demand" marl "$demand" --policy general
    done
    ;;
  tune)
    for city in $names; do
      cordon "$city"
      pc-rllib calibrate "$runs/$city.yaml" "${drain[@]}" "${tuned[@]}" --set "control.critical_ttt=${critical[$city]}" \
        --budget 4 --tuning-seeds 1 --out "$runs/$city-tuning"
      python -m reproduce keep "$runs/$city-tuning" "tuning/$city"
    done
    ;;
  tune-small)
    pc-rllib calibrate small "${tuned[@]}" --out "$runs/small-tuning" \
      --set 'control={actuated: {gap_factor: 1}, actuated_gating: {kp: 2, ki: 0.5, set_point: null}}' \
      --set 'control.greedy={reach_m: 50, switch_margin: 0}' --set control.max_pressure_cyclic.max_shift_s=5
    python -m reproduce keep "$runs/small-tuning" tuning/small
    ;;
  *)
    echo "$step: is none of train, cities, saturated, towns, grids, tune, tune-small" >&2
    exit 2
    ;;
  esac
done
