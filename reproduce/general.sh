#!/usr/bin/env bash
# Runs the steps behind docs/general-policy.md, and keeps their rows in docs/data.
# CITIES is the folder of DLR-TS/sumo-scenarios. Any step can be stopped and run again. Usage: reproduce/general.sh STEP...
set -euo pipefail
cd "$(dirname "$0")/.."
runs=${RUNS:-runs/general}
seeds=${SEEDS:-1-3}
scales=${SCALES:-1,1.4}
sensing=${SENSING:-exact}
names=${NAMES:-bologna hamburg berlin}
towns=$(seq -s, 1 20)
workers=${WORKERS:+--workers $WORKERS}
declare -A configurations=([bologna]=run.sumocfg [hamburg]=run_simulation.sumocfg [berlin]=all_modes.sumocfg)
declare -A boxes=([bologna]=925,825,1945,1785 [hamburg]=1095,1075,2905,2715 [berlin]=1980,600,2480,1030)

# The rows add to those kept, so with CONTROLLERS=marl a new policy need not repeat the baselines.
compare() { # NAME, then the scenario and flags
  local name=$1
  [[ $sensing == camera ]] && name=camera-$name
  pc-rllib evaluate "${@:2}" --controllers "${CONTROLLERS:-marl,fixed,actuated,greedy}" --seeds "$seeds" $workers \
    --sweep "demand.scale=$scales" --set "sensing=$sensing" --out "$runs/$name"
  python -m reproduce keep "$runs/$name" "general/$name"
}

# Every controller, on all the signals, with a load so low that those that meter do so from the start.
monitor() { # NAME, then the scenario and flags
  pc-rllib evaluate "${@:2}" --controllers "${CONTROLLERS:-all,baselines,max-pressure-penalty}" --seeds 1 $workers \
    --set drive.signals=all --set control.critical_ttt=100 --out "$runs/monitor-$1"
}

mkdir -p "$runs"
for step in "$@"; do
  case $step in
  train)
    pc-rllib train general --workers 2 --resume --out "$runs/training"
    ;;
  cities)
    for city in $names; do
      compare "$city" "${CITIES:?}/$city/${configurations[$city]}" --set simulation.drain=true
    done
    ;;
  towns)
    compare towns town --set drive.signals=all --sweep "town.seed=$towns"
    ;;
  camera)
    SENSING=camera CONTROLLERS=marl SEEDS=${SEEDS:-1} SCALES=1 bash reproduce/general.sh cities towns
    ;;
  grid)
    pc-rllib evaluate paper-1-full --controllers marl --policy general --seeds "${SEEDS:-15000,20000}" $workers \
      --out "$runs/grid"
    python -m reproduce keep "$runs/grid" general/grid
    ;;
  monitor)
    for city in $names; do
      monitor "$city" "${CITIES:?}/$city/${configurations[$city]}" --set "region.box=[${boxes[$city]}]" \
        --set simulation.time_limit_s=600
    done
    monitor towns town --sweep "town.seed=$towns" --set simulation.time_limit_s=300
    ;;
  *)
    echo "$step: is none of train, cities, towns, camera, grid, monitor" >&2
    exit 2
    ;;
  esac
done
