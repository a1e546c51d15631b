import argparse
import os

from benchmarks import all_signals, episodes, learner, scaling, start_up, sumo_settings

_PARTS = {
    "fixed": episodes.fixed_episode,
    "training": episodes.training_episode,
    "general": episodes.general_episode,
    "signals": all_signals.all_signals,
    "env": episodes.environment_step,
    "learner": learner.learner_updates,
    "sweep": scaling.sweep_throughput,
    "size": scaling.larger_network,
    "memory": scaling.worker_memory,
    "start": start_up.start_up,
    "sumo": sumo_settings.sumo_settings,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="make bench BENCH=")
    parser.add_argument("--only", nargs="+", choices=_PARTS, default=[])
    parser.add_argument("--seconds", type=float, default=1200, help="of each full-size episode; 21600 runs them whole")
    parser.add_argument("--city", help="a scenario to time with agents at all its signals, in place of the usual parts")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if arguments.city:
        print(all_signals.on_a_city(arguments.city), flush=True)
    usual_parts = [] if arguments.city else list(_PARTS)
    for part in arguments.only or usual_parts:
        for row in _PARTS[part](arguments.seconds):
            print(row, flush=True)
