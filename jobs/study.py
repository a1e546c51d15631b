"""`pc-rllib study` as a Ray job. It takes the same arguments: see docs/cluster.md."""

import sys

from pc_rllib.cli import main

sys.exit(main(["study", *sys.argv[1:]]))
