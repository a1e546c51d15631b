#!/usr/bin/env bash
# Runs the steps behind the cities and towns of docs/results.md, and keeps their rows in docs/data.
# CITIES is the folder that holds the cities. Any step can be stopped and run again. Usage: reproduce/general.sh STEP...
set -euo pipefail
cd "$(dirname "$0")/.."
runs=${RUNS:-runs/general}
names=${NAMES:-towns lemgo chattanooga berlin bologna hamburg wildau}
workers=${WORKERS:+--workers $WORKERS}
declare -A configurations=(
  [bologna]=run.sumocfg [hamburg]=run_simulation.sumocfg [berlin]=all_modes.sumocfg
  [chattanooga]=chattanooga.sumocfg [wildau]=wildau.sumocfg [lemgo]=lemgo.sumocfg
)

# The rows add to those kept, so with CONTROLLERS=marl a new policy need not repeat the baselines.
compare() { # STEP, CONTROLLERS, SEEDS, then flags
  for name in $names; do
    if [[ $name == towns ]]; then
      scenario=(town --set town.has_region=false --sweep "town.seed=$(seq -s, 1 20)")
    else
      scenario=("${CITIES:?}/$name/${configurations[$name]}")
    fi
    python -m pc_rllib evaluate "${scenario[@]}" --controllers "${CONTROLLERS:-$2}" --seeds "${SEEDS:-$3}" "${@:4}" \
      $workers --out "$runs/$1/$name"
    python -m reproduce keep "$runs/$1/$name" "general/$1/$name"
    if [[ $1 == own && $name != towns ]]; then python -m reproduce keep-lines "$runs/$1/$name" "$name"; fi
  done
}

mkdir -p "$runs"
for step in "$@"; do
  case $step in
  train)
    python -m pc_rllib train general --workers 8 --resume --out "$runs/training"
    ;;
  own)
    compare own marl,look-ahead,actuated,fixed 1-3
    ;;
  free)
    compare free marl,look-ahead 1-3 --set signals.order=free
    ;;
  camera)
    compare camera marl 1 --set sensing=camera
    ;;
  earlier) # the general policy of release 0.3, under today's rules
    git archive 17c061e sumo_assets/general-policy | tar -x -C "$runs"
    compare earlier marl 1-3 --set signals.order=free --policy "$runs/sumo_assets/general-policy"
    ;;
  grid)
    python -m pc_rllib evaluate paper-1-full --controllers marl --sweep policy=general,shipped --seeds "${SEEDS:-15000}" \
      $workers --out "$runs/grid"
    python -m reproduce keep "$runs/grid" general/grid
    ;;
  resco) # RESCO is the folder sumo_rl/nets/RESCO of sumo-rl 1.4.5
    for folder in "${RESCO:?}"/*/; do
      name=$(basename "$folder")
      python -m pc_rllib evaluate "$folder$name.sumocfg" --set preset=resco --seeds "${SEEDS:-1-3}" \
        --controllers marl,look-ahead,max-pressure,greedy,actuated,fixed $workers --out "$runs/resco/$name"
      python -m reproduce keep "$runs/resco/$name" "general/resco/$name"
    done
    ;;
  *)
    echo "$step: is none of train, own, free, camera, earlier, grid, resco" >&2
    exit 2
    ;;
  esac
done
