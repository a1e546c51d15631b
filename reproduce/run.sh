#!/usr/bin/env bash
# Runs the steps behind docs/results.md, and keeps their rows in docs/data.
# CITIES is the folder of DLR-TS/sumo-scenarios. Any step can be stopped and run again. Usage: reproduce/run.sh STEP...
set -euo pipefail
cd "$(dirname "$0")/.."
runs=${RUNS:-runs/reproduce}
demands=${DEMANDS:-1 2}
grid_seeds=${SEEDS:-15000,20000,25000,30000,35000,40000}
workers=${WORKERS:+--workers $WORKERS}
# Of the paper's baselines, the one that did best on the tuning seeds.
declare -A papers_best=([1]=bang-bang [2]=pi-queue)
declare -A published_seed=([1]=15000 [2]=20000)
as_published=(
  --set grid.measured_links=interior --set signals.max_red_s=null
  --set 'control={critical_ttt: 17000, ks: 750, bang_bang: {threshold: 20000}, max_pressure: {switch_margin: 0}}'
  --set 'control.pi={kp: 2, ki: 0.5, set_point: null}' --set 'control.pi_queue={kp: 2, ki: 0.5, set_point: null}'
)

evaluate() { # NAME, then the scenario and flags
  pc-rllib evaluate "${@:2}" $workers --out "$runs/$1"
  python -m reproduce keep "$runs/$1" "$1"
}

for step in "$@"; do
  case $step in
  grid)
    for demand in $demands; do
      rivals=look-ahead-gating,actuated-gating,${papers_best[$demand]}
      evaluate "metering/paper-$demand-full" "paper-$demand-full" --controllers "${CONTROLLERS:-marl,marl-local,$rivals}" --seeds "$grid_seeds"
    done
    ;;
  figures)
    pc-rllib evaluate paper-1-full --controllers marl,marl-local,look-ahead-gating --seeds "$grid_seeds" $workers --out "$runs/figures"
    cp "$runs"/figures/figures/{mfd,metering}.png docs/figures
    ;;
  short-links)
    evaluate metering/short-links reproduce/locking.yaml --controllers marl,marl-local --seeds "${SEEDS:-1-4}"
    ;;
  small)
    evaluate metering/small small --controllers "${CONTROLLERS:-all}" --seeds "${SEEDS:-1-5}"
    ;;
  paper-train)
    pc-rllib train paper --set scenario=paper-2-full "${as_published[@]}" --set evaluation.every_episodes=0 \
      --set "episodes=${EPISODES:-70}" --workers "${WORKERS:-2}" --resume --out "$runs/paper"
    ;;
  paper)
    for demand in $demands; do
      evaluate "published/paper-$demand" "paper-$demand-full" "${as_published[@]}" --seeds "${published_seed[$demand]}" \
        --policy "${POLICY:-reproduce/paper-policy}" --controllers "${CONTROLLERS:-paper}"
    done
    ;;
  paper-red-limit)
    for demand in $demands; do
      evaluate "red-limit/paper-$demand" "paper-$demand-full" "${as_published[@]/max_red_s=null/max_red_s=120}" --seeds "${published_seed[$demand]}" \
        --policy "${POLICY:-reproduce/paper-policy}" --controllers marl
    done
    ;;
  metering-twin)
    evaluate metering/twin twin --controllers marl,marl-local,look-ahead-gating,mpc,pi,fixed --seeds "${SEEDS:-1-6}"
    ;;
  metering-locking)
    # The region, its critical TTT and the start are from `pc-rllib study` on this network and traffic.
    evaluate metering/locking "${CITIES:?}/hamburg/network.net.xml.gz" --set traffic.demand_s=1200 --set demand.scale=4 \
      --set region.edges=reproduce/hamburg-centre.txt --set 'control={critical_ttt: 18500, start_share: 0.667}' \
      --set drive.signals=all --controllers marl,marl-local,fixed --seeds "${SEEDS:-1-4}"
    ;;
  metering-calm)
    evaluate metering/calm "${CITIES:?}/hamburg/run_simulation.sumocfg" --set 'region.box=[1095,1075,2905,2715]' \
      --set drive.signals=all --controllers marl,marl-local,fixed --seeds "${SEEDS:-1-3}"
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
