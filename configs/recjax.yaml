# Each part puts its class and its fields under `model`, so any parameter is model.NAME.
defaults:
  - _self_
  - background: constant
  - productivity: power_law
  - kernel: exponential
  - marks: none
  - space: none
  - pattern: none
  - coupling: auto
  - model: recursive
  - data: file
  - fit: default
  - experiment: demo
  - override hydra/job_logging: disabled

experiment: null  # each built-in experiment names itself here, also for a file that extends it
seed: 0
devices: null  # CPU devices to split the machine into: a number, or all for one on each core

hydra:
  job:
    name: recjax
    chdir: false
  job_logging:
    root: {level: WARNING}
    disable_existing_loggers: false
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
