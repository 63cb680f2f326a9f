"""The promises of versions 0.1.0 (commit c16f524) and 0.2.0 (commit c97266d), tested through public names alone.

The first wrote everything in `records` and the second everything in `records-0.2.0`, from simulated data. The records
are never regenerated or edited: a failure here is a broken promise, so mend the code.
"""
