# For `ray job submit --runtime-env jobs/runtime_env.yaml`, run from the top of the clone.
# The clone is uploaded, so the job runs your copy of the code. Its dependencies must be on every node.
working_dir: .
excludes: [.git, .venv, runs, docs, tests]
env_vars:
  OMP_NUM_THREADS: "1"
  MKL_NUM_THREADS: "1"
  OPENBLAS_NUM_THREADS: "1"
  PYTHONUNBUFFERED: "1"
