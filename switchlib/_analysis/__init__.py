"""What can be told of a model without solving it: its conserved totals, and where it drifts."""
