"""`pc-rllib calibrate` as a Ray job. It takes the same arguments: see docs/cluster.md."""

import sys

from pc_rllib.cli import main

sys.exit(main(["calibrate", *sys.argv[1:]]))
