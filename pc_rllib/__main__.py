import sys

from pc_rllib.cli import main

sys.exit(main())
