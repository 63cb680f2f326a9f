"""One module for each experiment, installed as `recjax.experiments`. Each defines `run(job) -> Report`."""
