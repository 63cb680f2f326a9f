# The keys are in recjax.yaml, so that a config.yaml of your own can list that among its defaults.
defaults:
  - recjax
