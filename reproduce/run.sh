#!/usr/bin/env bash
# Runs the steps behind docs/results.md, keeps their rows in docs/data, and fills the page's tables.
# Any step can be stopped and run again. Usage: reproduce/run.sh STEP...
set -euo pipefail
cd "$(dirname "$0")/.."
runs=${RUNS:-runs/reproduce}
seeds=${SEEDS:-15000,20000,25000,30000,35000,40000}
controllers=${CONTROLLERS:-all}
demands=${DEMANDS:-paper-1 paper-2}

# Every search starts from these values, whatever the scenario files hold now.
starts=(
  --set control.ks=4000
  --set control.bang_bang.threshold=39000
  --set control.max_pressure.switch_margin=40
  --set control.pi.kp=2 --set control.pi.ki=0.5 --set control.pi.set_point=39000
  --set control.pi_queue.kp=2 --set control.pi_queue.ki=0.5 --set control.pi_queue.set_point=39000
)

tune() { # NAME, then flags of `calibrate`
  for demand in $demands; do
    pc-rllib calibrate "$demand" --keep-critical-ttt --tuning-seeds 1 "${starts[@]}" --out "$runs/$demand-$1" "${@:2}"
    python -m reproduce keep "$runs/$demand-$1" "tuning/$demand-$1"
  done
}

for step in "$@"; do
  case $step in
  train)
    for seed in 0 1 2; do
      resume=$([ -e "$runs/fast$seed/run.json" ] && echo --resume || true)
      pc-rllib train fast --seed $seed --workers 2 --out "$runs/fast$seed" $resume
    done
    ;;
  choose)
    for seed in 0 1 2; do tune fast$seed --controllers marl --policy "$runs/fast$seed" --budget 1; done
    ;;
  tune)
    tune fast1 --controllers marl --policy "$runs/fast1" --budget 3 # the one that `choose` favours, and is shipped
    tune baselines --controllers bang-bang,max-pressure,pi,pi-queue --budget 3
    ;;
  evaluate)
    for demand in $demands; do
      pc-rllib evaluate "$demand" --controllers "$controllers" --seeds "$seeds" --out "$runs/$demand"
      python -m reproduce keep "$runs/$demand" "$demand"
    done
    ;;
  small)
    pc-rllib evaluate small --controllers all --seeds 1-5 --out "$runs/small"
    python -m reproduce keep "$runs/small" small
    ;;
  page)
    python -m reproduce page
    ;;
  *)
    echo "$step: is none of train, choose, tune, evaluate, small, page" >&2
    exit 2
    ;;
  esac
done
