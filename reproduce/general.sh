#!/usr/bin/env bash
# Runs the steps behind the cities and towns of docs/results.md, and keeps their rows in docs/data.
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

# The rows add to those kept, so with CONTROLLERS=marl a new policy need not repeat the baselines.
compare() { # NAME, then the scenario and flags
  local name=$1
  [[ $sensing == camera ]] && name=camera-$name
  pc-rllib evaluate "${@:2}" --controllers "${CONTROLLERS:-marl,fixed,actuated,greedy}" --seeds "$seeds" $workers \
    --sweep "demand.scale=$scales" --set "sensing=$sensing" --out "$runs/$name"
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
      compare "$city" "${CITIES:?}/$city/${configurations[$city]}"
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
  *)
    echo "$step: is none of train, cities, towns, camera, grid" >&2
    exit 2
    ;;
  esac
done
