# One Slurm job for each run of a sweep: recjax -m hydra/launcher=slurm ... It needs the slurm extra.
defaults:
  - submitit_slurm

partition: null
account: null
gres: null  # such as gpu:1
cpus_per_task: 4
mem_gb: 16
timeout_min: 240
max_num_timeout: 10  # a job that runs out of time is queued again, and resumes from its checkpoint
array_parallelism: 64
