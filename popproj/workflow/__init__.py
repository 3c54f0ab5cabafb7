"""The verbs `check`, `fit`, `run` and `nowcast`, and the record of a run."""
