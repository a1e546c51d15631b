#!/usr/bin/env bash
# Runs the steps behind docs/metering.md, and keeps their rows in docs/data.
# CITIES is the folder of DLR-TS/sumo-scenarios. Any step can be stopped and run again. Usage: reproduce/metering.sh STEP...
set -euo pipefail
cd "$(dirname "$0")/.."
runs=${RUNS:-runs/metering}
workers=${WORKERS:+--workers $WORKERS}

evaluate() { # NAME, then the scenario and flags
  pc-rllib evaluate "${@:2}" $workers --out "$runs/$1"
  python -m reproduce keep "$runs/$1" "metering/$1"
}

for step in "$@"; do
  case $step in
  twin)
    evaluate twin twin --controllers marl,marl-local,mpc,pi,fixed --seeds "${SEEDS:-1-6}"
    ;;
  locking)
    pc-rllib study "${CITIES:?}/hamburg/network.net.xml.gz" --set traffic.demand_s=1200 --set demand.scale=4 $workers \
      --out "$runs/locking"
    evaluate locking "$runs/locking/scenario.yaml" --controllers marl,marl-local,fixed --seeds "${SEEDS:-1-4}"
    ;;
  calm)
    evaluate calm "${CITIES:?}/hamburg/run_simulation.sumocfg" --set 'region.box=[1095,1075,2905,2715]' \
      --set drive.signals=all --set simulation.drain=true --controllers marl,marl-local,fixed --seeds "${SEEDS:-1-3}"
    ;;
  *)
    echo "$step: is none of twin, locking, calm" >&2
    exit 2
    ;;
  esac
done
